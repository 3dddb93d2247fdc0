// Package stripetest is a stateful stand-in for Stripe's API, for tests and the
// demo. It refuses what Stripe refuses and, where Stripe's documentation leaves
// room, takes the reading that is hardest on the caller. It was written from
// that documentation and has never been compared with Stripe itself.
//
// Every call passes the same steps in [Server.serve]. A resource adds a file
// with its endpoints, and its lines in routes.go. Nothing runs in the
// background: each call first does what has come due on [Config.Now].
//
// # What it models
//
// API version 2023-10-16, with paging, expand, idempotency keys, rate limits and injected faults:
//
//   - Meters, meter events, summaries that lag, and thin events that report dropped usage.
//   - Customers with one card and a credit balance; products; prices per unit,
//     package or tier; coupons, one at a time.
//   - Subscriptions in every status, their items, trials, paused collection, and
//     schedules made from a subscription. Prorations go by the second. A new
//     interval, the end of a trial or a move from free to paid starts a new cycle.
//   - Invoices, their previews and invoice items. A cycle's invoice is a draft for
//     an hour; any other from a subscription is final at once. A line
//     is rounded once, halves away from zero. A metered item bills only usage dated
//     since it got its price, and none if it is swapped, deleted or cancelled
//     without invoice_now. Cancelling at once stops the collection of drafts and open invoices.
//   - Charges and refunds. A failed payment is retried 3, 8 and 15 days later.
//   - Checkout and portal sessions, with pages to click through.
//   - Events for 30 days, and signed webhooks in the old or the new shape.
//
// # What it does not
//
// A parameter that is not modelled is refused as unknown, even if Stripe has it.
//
//   - Tax, addresses, promotion codes, credit notes, disputes, 3-D Secure, minimum
//     charges, search, test clocks and Connect.
//   - Deleting customers, deactivating meters, cancelling meter events, usage
//     records, price_data, pending updates, backdating a licensed item and billing thresholds.
//   - A line for each tier: a tiered price gives one line. A metered item has no
//     line on a first invoice.
//   - Shortening a period to its cancel_at: the unused time is credited at the end.
//   - A subscription that is active while a bank debit is pending: one from an
//     unpaid Checkout is incomplete, and expires after 23 hours.
//   - Replies in any other API version, and a separate secret for thin events.
package stripetest
