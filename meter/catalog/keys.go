package catalog

import (
	"encoding/json"
	"maps"
	"slices"
)

// Every key of the file is here, for both the reader and [Schema].

var catalogKeys = keysOf(rootName,
	required("version", either(exactly(1), spelled(`1(\.0)?`, "write 1")), "The version of this format: 1."),
	optional("currency", spelled("[A-Za-z]{3}", "write three letters, such as usd"), "The ISO 4217 code of prices and spending caps.").byDefault(`"usd"`),
	optional("upstreams", byName(upstreamKeys.shape), "The APIs behind the gateway, by name."),
	optional("modules", someNames, "The features that a route can need and a plan can include."),
	optional("meters", byName(meterKeys.shape), "What is counted, by name. A renamed meter is a new one that starts at 0."),
	optional("routes", &shape{Type: []string{"array", "null"}, Items: routeKeys.shape}, "Where requests go and what they cost. The most specific pattern wins."),
	optional("plans", byName(planKeys.shape), "What orgs pay for, by name, in upgrade order."),
	optional("add_ons", byName(addOnKeys.shape), "What is bought in some quantity on top of a plan, by name."),
	optional("grants", byName(grantKeys.shape), "Packs of credits, or modules for a time, by name."),
	optional("lifecycle", lifecycleKeys.shape, "Trials, grace periods, and what stays open to an org that has lapsed."),
	optional("notices", noticeKeys.shape, "Who is told of what."),
	optional("roles", roleKeys.shape, "Which roles of an org's members may see and change billing."),
	optional("codes", codeKeys.shape, "Renames the codes of refusals."),
	optional("proxy", proxyKeys.shape, "Settings of the customer listener."),
)

var upstreamKeys = keysOf("upstream",
	required("urls", listOf(aURL), "Its http or https addresses, with no path."),
	optional("timeout", aDuration, "How long the API may take to start its reply.").byDefault(`"30s"`),
	optional("idle_timeout", aDuration, "Ends a stream or WebSocket that has been silent this long.").byDefault(`"10m"`),
	optional("finish_timeout", aDuration, "How long a reply is still read for the cost in its trailer once the client has left.").byDefault(`"5m"`),
	optional("paths", oneWordOf(pathsWords...), "With exact, the API tells /A, /a and /a/ apart, so routes may too. With loose, a path costs no less than any route that it may be taken for.").byDefault(`"loose"`),
	optional("preserve_host", aSwitch, "Sends the client's Host in place of the URL's.").byDefault("false"),
	optional("ca_file", aScalar, "PEM certificates that check https addresses in place of the system's; relative to the catalog's folder."),
	optional("health", either(healthKeys.shape, nothing), "Probes each address in the background."),
)

var healthKeys = keysOf("health",
	required("path", spelled("/[^ ]*", `write a path that starts with "/"`), "A GET that a healthy address answers below 400."),
	optional("every", aDuration, "The time between probes.").byDefault(`"5s"`),
)

var meterKeys = keysOf("meter",
	optional("kind", oneWordOf(meterKinds...), "A counter only rises within a window; a gauge goes both ways.").byDefault(`"counter"`),
	optional("free", aSwitch, "Recorded on every plan and never refused; takes no quota.").byDefault("false"),
	optional("deny", denyKeys.shape, "Replaces the status or the code of its quota refusals."),
	optional("metadata", someNames, "Up to 8 keys of its events' metadata that reports can use."),
	optional("over_capacity", countdownKeys.shape, "For a gauge: what becomes of a holding past the limit. Without it, one is read-only at once."),
	optional("outage", oneWordOf(outageWords...), "For a counter, once a node has spent its lease while Redis is away: refuse answers 503; pass admits, and can go over the limit.").byDefault(`"refuse"`),
)

var denyKeys = keysOf("deny",
	optional("status", aWhole(400, 599), "The HTTP status."),
	optional("code", aName, "The problem's code."),
)

var countdownKeys = keysOf("over_capacity",
	optional("lock_after", aDuration, "How long a holding is past the limit before it is locked."),
	optional("archive_after", aDuration, "How long a holding is past the limit before it is archived."),
)

var routeKeys = keysOf("route",
	required("match", spelled(".*/.*", patternMend), `A pattern, "[METHOD ][HOST]/PATH". {id} matches a segment, and a final / everything below.`),
	required("upstream", aName, "The upstream that serves it."),
	optional("module", aName, "The module that the org needs."),
	optional("public", aSwitch, "Needs no key; takes no module or charge.").byDefault("false"),
	optional("charge", byName(either(aQuantity, costKeys.shape)), "What a request costs, by counter."),
	optional("statuses", listOf(aStatus), "The upstream's answers that are charged, such as [2xx, 304]. By default all below 400."),
	optional("shadow", aSwitch, "Forwards the requests that would be refused, and records them. By default as proxy.shadow."),
)

var costKeys = keysOf("cost",
	required("reserve", aQuantity, "What is set aside until the cost is known."),
	required("response_header", spelledOrTyped(bare(headerName), "write a header's name, such as X-Chars"), "The header or trailer in which the upstream reports the cost."),
)

var planKeys = keysOf("plan",
	optional("aliases", someNames, "Its old names."),
	optional("group", aName, "An org stays within its plan's group unless an operator moves it out."),
	optional("operator_only", aSwitch, "Only an operator can put an org on this plan.").byDefault("false"),
	optional("expires", either(expiryKeys.shape, nothing), "Moves an org to another plan some time after it joined this one."),
	optional("falls_to", aName, "The earlier plan that an org moves to, in place of read-only, when its subscription has ended."),
	optional("values", byName(aScalar), "Plain facts, by name, that your app reads and Tollgate does not enforce."),
	optional("stripe_prices", pricesOf(planPriceKeys), "The Stripe prices that put an org on this plan."),
	optional("modules", someNames, "The modules included."),
	optional("rate", rateKeys.shape, "The rate limit of each org."),
	optional("quotas", byName(listOf(quotaKeys.shape)), "A quota or a list of them, by meter. A meter that is not listed is not included."),
)

var expiryKeys = keysOf("expiry",
	required("after", aDuration, "How long after joining."),
	required("into", aName, "The plan that follows."),
)

var rateKeys = keysOf("rate",
	required("limit", aWhole(1, MaxLimit), "Requests in each per."),
	optional("per", aDuration, "The time that limit is for.").byDefault(`"1s"`),
	optional("burst", aWhole(1, MaxLimit), "Requests at once. By default the limit."),
)

var quotaKeys = keysOf("quota",
	required("limit", aLimit, "The units included, or unlimited."),
	optional("per", aWindow, "When it resets. Calendar windows are in UTC. A counter with a limit needs one, and a gauge has none."),
	optional("over", oneWordOf(quotaOvers...), "Past the limit: block, warn (admit), hold (queue the work) or bill (admit as overage).").byDefault(`"block"`),
	optional("cap", aLimit, "With bill: the most units of overage in a window.").byDefault(`"unlimited"`),
	optional("stripe_meter", aScalar, "Required with bill: the event name of the Stripe meter that takes the overage."),
	optional("unit_price", anAmount, "With bill: the price of a unit of overage, for estimates. Stripe's own price decides the invoice."),
	optional("opt_in", aSwitch, "With bill: blocks at the limit until overage is switched on for the org.").byDefault("false"),
)

var (
	priceKey    = required("key", aScalar, "The price's lookup key, or its id.")
	priceAmount = optional("amount", anAmount, "In the catalog's currency. With it the price can be created.")
	pricePer    = optional("per", oneWordOf(priceCycles...), "Required with amount: how often it is paid.")

	grantPriceKeys = keysOf("grant_price", priceKey, priceAmount)
	planPriceKeys  = keysOf("plan_price", priceKey, priceAmount, pricePer)
	addOnPriceKeys = keysOf("add_on_price", priceKey, priceAmount, pricePer, optional("plans", someNames, "The plans on which this is its price. By default all."))
)

func pricesOf(inFull keySet) *shape { return listOf(either(aScalar, inFull.shape)) }

var addOnKeys = keysOf("add_on",
	optional("plans", someNames, "The plans on which it can be bought and has effect. By default all."),
	optional("adds", byName(aQuantity), "What one of it adds to a limit, by meter."),
	optional("bundle", byName(aQuantity), "Makes it a slot: units, by gauge, for the children of the holding bound to it."),
	optional("modules", someNames, "The modules that it includes."),
	optional("max", aWhole(1, MaxAddOns), "The largest quantity.").byDefault("100000"),
	optional("stripe_prices", pricesOf(addOnPriceKeys), "The Stripe prices at which it is sold."),
)

var grantKeys = keysOf("grant",
	optional("plans", someNames, "The plans on which it is sold. By default all."),
	optional("credits", byName(aQuantity), "Units, by counter."),
	optional("modules", someNames, "The modules that it opens."),
	optional("lasts", either(oneWordOf(grantWindows...), aDuration), "A duration, or to the end of the present window. By default for ever."),
	optional("rollover", aQuantity, "How many unspent credits of each meter last as long again."),
	optional("billable", aSwitch, "Verdicts count the use of its credits as billable.").byDefault("false"),
	optional("stripe_prices", pricesOf(grantPriceKeys), "The one-time Stripe prices that buy it."),
	optional("stripe_coupons", listOf(aScalar), "The Stripe coupons that bring it."),
)

var lifecycleKeys = keysOf("lifecycle",
	optional("trial", either(trialKeys.shape, nothing), "What an org gets when it is created without a plan."),
	optional("payment_grace", aDuration, "How long an org keeps its access after a failed payment.").byDefault(`"10d"`),
	optional("cancel_grace", aDuration, "How long an org keeps its access after its subscription ends.").byDefault("0"),
	optional("retention", aDuration, "How long an org whose subscription has ended stays read-only before it is due for deletion. 0 is for ever.").byDefault("0"),
	optional("max_pause", aDuration, "The longest pause.").byDefault(`"90d"`),
	optional("read_only", readOnlyKeys.shape, "What stays open to an org that has lapsed or is paused."),
)

var trialKeys = keysOf("trial",
	required("plan", aName, "The plan that is tried."),
	required("length", aDuration, "How long it lasts."),
	optional("without", someNames, "Modules of that plan that the trial lacks."),
	optional("then", aName, "The plan that follows. Without it the org becomes read-only."),
)

var readOnlyKeys = keysOf("read_only",
	optional("methods", someNames, "The HTTP methods that pass.").byDefault(`["GET", "HEAD", "OPTIONS"]`),
	optional("modules", someNames, "The modules open to those methods. By default all."),
	optional("writable", someNames, "The modules open to every method, so that an org can still pay."),
)

var noticeKeys = keysOf("notices",
	optional("webhook", aURL, "The URL that gets every notice; needs TOLLGATE_WEBHOOK_SECRET."),
	optional("thresholds", listOf(either(aPercent, thresholdKeys.shape)), "The shares of a limit at which an org is warned.").byDefault("[80, 100]"),
	optional("mail", mailKeys.shape, "The roles that are mailed, by type of notice."),
	optional("trial_warning", aDuration, "How long before a trial ends the org is told. 0 is never.").byDefault(`"3d"`),
	optional("deletion_warning", aDuration, "How long before its retention ends the org is told. 0 is never.").byDefault(`"14d"`),
)

var thresholdKeys = keysOf("threshold",
	required("percent", aPercent, "The share of a limit."),
	optional("meters", someNames, "The meters that it applies to. By default every counter and no gauge."),
	optional("mail", someRoles, "The roles that are mailed.").byDefault(`["owner", "admin"]`),
)

var mailKeys = keysFor("mail", slices.Sorted(maps.Keys(defaultMail)), func(t NoticeType) key {
	usual, _ := json.Marshal(append([]string{}, defaultMail[t]...)) // strings always encode
	return optional(string(t), someRoles, "The roles that are mailed "+string(t)+".").byDefault(string(usual))
})

var roleKeys = keysOf("roles",
	optional("see_billing", someRoles, "The roles that may see billing. Those in change_billing are added.").byDefault(`["owner", "admin"]`),
	optional("change_billing", someRoles, "The roles that may change billing. By default those of owner and admin that may see it."),
)

var codeKeys = keysFor("codes", refusalCodes, func(code string) key { return optional(code, aName, "The code in place of "+code+".") })

var proxyKeys = keysOf("proxy",
	optional("trusted_proxies", listOf(aScalar), "Addresses or CIDR ranges whose X-Forwarded headers are believed."),
	optional("legacy_rate_limit_headers", aSwitch, "Adds X-RateLimit-Limit, -Remaining and -Reset.").byDefault("false"),
	optional("shadow", aSwitch, "The default of shadow for every route that is not public.").byDefault("false"),
)

func keysFor[W ~string](name string, words []W, keyOf func(W) key) keySet {
	keys := make([]key, len(words))
	for i, word := range words {
		keys[i] = keyOf(word)
	}
	return keysOf(name, keys...)
}
