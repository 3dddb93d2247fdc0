package main

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type lineArguments struct {
	orgArgument
	Line string `arg:"" help:"The line's id, as tollgate reconcile shows it."`
	remote
}

type reconcileEventsCommand struct {
	lineArguments
}

func (c *reconcileEventsCommand) Run(ctx context.Context, api *client.Client) error {
	events, err := api.LineEvents(ctx, c.Org, c.Line)
	if err != nil {
		return err
	}
	t := table{{"TIME", "METER", "ROUTE", "REQUEST", "QUANTITY", "INCLUDED", "CREDITED", "BILLABLE", "OVER CAP"}}
	for _, e := range events {
		t = append(t, append([]string{timeCell(&e.Time), e.Meter, e.Route, e.RequestID}, countCells(&e.Quantity, &e.Included, &e.Credited, &e.Billable, &e.OverCap)...))
	}
	return show(c.output, events, t)
}

type unbilledArguments struct {
	lineArguments
	Units int64 `arg:"" help:"How many units the line shows as unbilled."`
	audited
}

type reconcileBillCommand struct {
	unbilledArguments
	Amount   string `help:"Another sum than the price gives." placeholder:"DECIMAL" and:"amount" env:"-"`
	Currency string `help:"That sum's currency." placeholder:"CODE" and:"amount" env:"-"`
}

func (c *reconcileBillCommand) Run(ctx context.Context, api *client.Client) error {
	d := client.Decision{Action: "bill", Quantity: c.Units, Reason: c.Reason}
	if c.Amount != "" || c.Currency != "" {
		d.Amount = &client.Money{Amount: c.Amount, Currency: c.Currency}
	}
	return c.resolve(ctx, api, d)
}

type writeOffCommand struct {
	unbilledArguments
}

func (c *writeOffCommand) Run(ctx context.Context, api *client.Client) error {
	return c.resolve(ctx, api, client.Decision{Action: "write_off", Quantity: c.Units, Reason: c.Reason})
}

type acceptCommand struct {
	lineArguments
	audited
}

func (c *acceptCommand) Run(ctx context.Context, api *client.Client) error {
	return c.resolve(ctx, api, client.Decision{Action: "accept", Reason: c.Reason})
}

func (c *lineArguments) resolve(ctx context.Context, api *client.Client, d client.Decision) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	r, err := api.ResolveLine(ctx, c.Org, c.Line, d)
	if err != nil {
		return err
	}
	return show(c.output, r, table{
		{"ID", "ACTION", "UNITS", "AMOUNT", "STATUS", "INVOICE ITEM", "PROBLEM"},
		{r.ID, r.Action, countCells(&r.Quantity)[0], moneyCell(r.Amount), r.Status, r.InvoiceItem, r.Problem},
	})
}
