package client

import (
	"bytes"
	"context"
	"encoding/csv"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// A Line sets an org's usage of one Stripe meter in one period against the
// invoice for it.
type Line struct {
	ID          string    `json:"id"`
	Org         string    `json:"org"`
	Meter       string    `json:"meter"`
	StripeMeter string    `json:"stripe_meter"`
	PeriodStart time.Time `json:"period_start"`
	PeriodEnd   time.Time `json:"period_end"`
	Status      string    `json:"status"` // matched, pending, difference or resolved

	Used     int64  `json:"used"`
	Included int64  `json:"included"`
	Credited int64  `json:"credited"`
	Billable int64  `json:"billable"`
	OverCap  int64  `json:"over_cap"`
	Carried  int64  `json:"carried"`
	Reported int64  `json:"reported"`
	Summary  *int64 `json:"stripe_summary"`
	Invoiced *int64 `json:"invoiced"`
	Unbilled int64  `json:"unbilled"`

	Invoice        string `json:"invoice,omitempty"`
	InvoiceNumber  string `json:"invoice_number,omitempty"`
	Amount         *Money `json:"amount,omitempty"`
	ExpectedAmount *Money `json:"expected_amount,omitempty"`
	UnbilledAmount *Money `json:"unbilled_amount,omitempty"`

	Differences []Difference `json:"differences"`
	Resolutions []Resolution `json:"resolutions"`
}

// A Difference is one reason why a line's figures do not agree.
type Difference struct {
	Cause    string `json:"cause"`
	Quantity int64  `json:"quantity"`
	Detail   string `json:"detail"`
	NextStep string `json:"next_step"`
}

// A Decision is what finance does about a line.
type Decision struct {
	Action   string `json:"action"`             // bill, write_off or accept
	Quantity int64  `json:"quantity,omitempty"` // the line's Unbilled, to bill or write off
	Amount   *Money `json:"amount,omitempty"`
	Reason   string `json:"reason,omitempty"`
}

// A Resolution is a decision that was taken.
type Resolution struct {
	ID string `json:"id"`
	Decision
	At          time.Time `json:"at"`
	Actor       string    `json:"actor"`
	Status      string    `json:"status"` // pending, done or failed
	Problem     string    `json:"problem,omitempty"`
	InvoiceItem string    `json:"invoice_item,omitempty"`
}

// A LineEvent is one use behind a line, and what paid for it.
type LineEvent struct {
	ID        string    `json:"id"`
	Time      time.Time `json:"time"`
	Meter     string    `json:"meter"`
	Route     string    `json:"route"`
	Key       string    `json:"key"`
	RequestID string    `json:"request_id"`
	Quantity  int64     `json:"quantity"`
	Included  int64     `json:"included"`
	Credited  int64     `json:"credited"`
	Billable  int64     `json:"billable"`
	OverCap   int64     `json:"over_cap"`
}

// A ReconciliationQuery asks for one page. Every field is optional.
type ReconciliationQuery struct {
	Org      string
	From, To string // RFC 3339 times, or UTC dates
	Cursor   string
	Orgs     int // how many a page covers
}

func (c *Client) reconciliation(ctx context.Context, q ReconciliationQuery, format string) (body []byte, next string, err error) {
	query := url.Values{"org": {q.Org}, "from": {q.From}, "to": {q.To}, "cursor": {q.Cursor}, "format": {format}}
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	if q.Orgs != 0 {
		query.Set("limit", strconv.Itoa(q.Orgs))
	}
	header := http.Header{}
	body, err = c.do(ctx, request{method: http.MethodGet, path: []string{"billing", "reconciliation"}, query: query, replyHeader: header})
	return body, header.Get("X-Next-Cursor"), err
}

// Reconciliation returns a page of lines, and the cursor of the next.
func (c *Client) Reconciliation(ctx context.Context, q ReconciliationQuery) (lines []Line, next string, err error) {
	body, next, err := c.reconciliation(ctx, q, "json")
	page, err := decode[struct{ Items []Line }](body, err)
	return page.Items, next, err
}

// ReconciliationCSV returns a page as records, of which the first is the heading.
func (c *Client) ReconciliationCSV(ctx context.Context, q ReconciliationQuery) (records [][]string, next string, err error) {
	body, next, err := c.reconciliation(ctx, q, "csv")
	if err != nil {
		return nil, "", err
	}
	if records, err = csv.NewReader(bytes.NewReader(body)).ReadAll(); err != nil || len(records) == 0 {
		return nil, "", fmt.Errorf("the reply is not the control API's CSV: %.80q", body)
	}
	return records, next, nil
}

// LineEvents lists the events behind a line, oldest first.
func (c *Client) LineEvents(ctx context.Context, org, line string) ([]LineEvent, error) {
	return list[LineEvent](ctx, c, "orgs", org, "billing", "reconciliation", line, "events")
}

// ResolveLine takes a decision on a line. A repeat gets the first resolution.
func (c *Client) ResolveLine(ctx context.Context, org, line string, d Decision) (Resolution, error) {
	return send[Resolution](ctx, c, http.MethodPost, d, "orgs", org, "billing", "reconciliation", line, "resolutions")
}
