package main

import (
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	orgsPerStep  = 8
	stepPatience = 5 * time.Minute
	differs      = "difference"
)

type reconcileCommand struct {
	Check    reconcileCheckCommand  `cmd:"" default:"withargs" help:"Set usage against Stripe's invoices, and exit with 3 on a difference. This is the default."`
	Events   reconcileEventsCommand `cmd:"" help:"List the events behind a line, and what of each is billable."`
	Bill     reconcileBillCommand   `cmd:"" help:"Put a line's unbilled units on the next invoice."`
	WriteOff writeOffCommand        `cmd:"" help:"Give up a line's unbilled units."`
	Accept   acceptCommand          `cmd:"" help:"Sign off a line's other differences."`
}

type reconcileCheckCommand struct {
	Org  string `help:"One org. All by default." env:"-"`
	From string `help:"Periods that end after this date or time. By default the start of last month, or of an org's earliest period that is not settled." placeholder:"DATE" env:"-"`
	To   string `help:"Periods that start before this date or time." placeholder:"DATE" env:"-"`
	CSV  bool   `help:"Print CSV, with every figure." env:"-"`
	remote
}

// figuresDiffer lets a script tell figures that differ from figures that could not be read.
const figuresDiffer exitCode = 3

func (c *reconcileCheckCommand) Run(ctx context.Context, api *client.Client) error {
	check := c.printLines
	if c.CSV {
		check = c.printCSV
	}
	differences, err := check(ctx, api)
	if err == nil && differences > 0 {
		fmt.Fprintf(os.Stderr, "tollgate: lines that differ from Stripe's invoices: %d\n", differences)
		return figuresDiffer
	}
	return err
}

// readPages returns nothing unless it has every page, so that a part cannot pass
// for the whole.
func readPages[T any](
	ctx context.Context, c *reconcileCheckCommand, api *client.Client, read func(context.Context, client.ReconciliationQuery) ([]T, string, error),
) (pages [][]T, err error) {
	bar := newProgressBar(1, "orgs")
	if c.Org == "" && bar.out != io.Discard {
		orgs, err := api.Orgs(ctx)
		if err != nil {
			return nil, err
		}
		bar.total = len(orgs)
	}
	defer bar.erase()
	for q := (client.ReconciliationQuery{Org: c.Org, From: c.From, To: c.To, Orgs: orgsPerStep}); ; {
		bar.draw(len(pages) * orgsPerStep)
		step, cancel := context.WithTimeout(ctx, stepPatience)
		page, next, err := read(step, q)
		cancel()
		if err != nil {
			return nil, err
		}
		if pages, q.Cursor = append(pages, page), next; next == "" {
			return pages, nil
		}
	}
}

func (c *reconcileCheckCommand) printCSV(ctx context.Context, api *client.Client) (differences int, err error) {
	pages, err := readPages(ctx, c, api, api.ReconciliationCSV)
	if err != nil {
		return 0, err
	}
	heading := pages[0][0]
	records, status := [][]string{heading}, slices.Index(heading, "status")
	if status < 0 {
		return 0, fmt.Errorf("the reply is not the control API's CSV: %.80q", heading)
	}
	for _, page := range pages {
		for _, record := range page[1:] {
			if records = append(records, record); record[status] == differs {
				differences++
			}
		}
	}
	return differences, csv.NewWriter(os.Stdout).WriteAll(records)
}

func (c *reconcileCheckCommand) printLines(ctx context.Context, api *client.Client) (differences int, err error) {
	pages, err := readPages(ctx, c, api, api.Reconciliation)
	if err != nil {
		return 0, err
	}
	lines := append([]client.Line{}, slices.Concat(pages...)...)
	tables := []table{{{"ORG", "METER", "FROM", "TO", "USED", "INCLUDED", "CREDITED", "BILLABLE", "OVER CAP", "REPORTED", "STRIPE", "INVOICED", "AMOUNT", "STATUS", "LINE"}}}
	for _, l := range lines {
		row := []string{l.Org, l.Meter, l.PeriodStart.Format(time.DateOnly), l.PeriodEnd.Format(time.DateOnly)}
		row = append(row, countCells(&l.Used, &l.Included, &l.Credited, &l.Billable, &l.OverCap, &l.Reported, l.Summary, l.Invoiced)...)
		if tables[0] = append(tables[0], append(row, moneyCell(l.Amount), l.Status, l.ID)); l.Status == differs {
			differences++
			tables = append(tables, differenceTable(l))
		}
	}
	return differences, show(c.output, lines, tables...)
}

func differenceTable(l client.Line) table {
	t := table{{"Line", l.Org + " " + l.ID}, {"Invoice", cmp.Or(l.InvoiceNumber, l.Invoice)}}
	if l.Unbilled > 0 {
		t = append(t, []string{"Unbilled", fmt.Sprintf("%d units, worth %s", l.Unbilled, cmp.Or(moneyCell(l.UnbilledAmount), "an unknown sum"))})
	}
	for _, d := range l.Differences {
		cause := d.Cause
		if d.Quantity > 0 {
			cause += fmt.Sprintf(", %d units", d.Quantity)
		}
		t = append(t, []string{"Cause", cause + ". " + d.Detail}, []string{"Next", d.NextStep})
	}
	return t
}

func countCells(counts ...*int64) []string {
	cells := make([]string, len(counts))
	for i, n := range counts {
		if n != nil {
			cells[i] = strconv.FormatInt(*n, 10)
		}
	}
	return cells
}

func moneyCell(m *client.Money) string {
	if m == nil {
		return ""
	}
	return m.Amount + " " + strings.ToUpper(m.Currency)
}
