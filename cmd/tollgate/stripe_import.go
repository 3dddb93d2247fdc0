package main

import (
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	importBatch   = 25
	importTimeout = 5 * time.Minute // of one batch
	maxLinkBytes  = 32 << 20
)

type stripeImportCommand struct {
	MetadataKey string `help:"The customer metadata that holds the org's id." default:"tollgate_org" env:"-"`
	File        string `help:"In place of metadata, a CSV file with the columns org and customer." placeholder:"FILE" env:"-"`
	Apply       bool   `help:"Make the links, and any org that is not there." env:"-"`
	audited
	remote
}

func (c *stripeImportCommand) Run(ctx context.Context, api *client.Client) (err error) {
	var links []client.CustomerLink
	if c.File == "" {
		links, err = api.StripeCustomers(ctx, c.MetadataKey)
	} else if links, err = readLinks(c.File); err != nil {
		err = fmt.Errorf("%s: %w", c.File, err)
	}
	if err != nil {
		return err
	}
	links, rows := setAside(links)
	for batch := range slices.Chunk(links, importBatch) {
		batchCtx, cancel := context.WithTimeout(ctx, importTimeout)
		done, batchErr := api.ImportCustomers(batchCtx, batch, c.Apply, c.Reason)
		cancel()
		if rows, err = append(rows, done...), batchErr; err != nil {
			break
		}
	}
	t, count := table{{"CUSTOMER", "ORG", "OUTCOME", "PLAN", "DETAIL"}}, map[string]int{}
	for _, row := range rows {
		t = append(t, []string{row.Customer, row.Org, row.Outcome, row.Plan, row.Detail})
		count[row.Outcome]++
	}
	outcome := fmt.Sprintf("%d linked, %d linked already, %d skipped.", count["linked"], count["already_linked"], count["skipped"])
	if !c.Apply {
		outcome = fmt.Sprintf("%d to link, %d linked already, %d skipped. Nothing was changed; add --apply.", count["to_link"], count["already_linked"], count["skipped"])
	}
	if err = errors.Join(err, show(c.output, rows, t, table{{outcome}})); err == nil && count["refused"] > 0 {
		return fmt.Errorf("%d of them cannot be linked; mend those and run it again", count["refused"])
	}
	return err
}

// setAside takes out the links that name no org, and those that contradict one
// another, so that the order of the list decides nothing.
func setAside(all []client.CustomerLink) (links []client.CustomerLink, rows []client.ImportedCustomer) {
	seen, orgs, customers := map[client.CustomerLink]bool{}, map[string]int{}, map[string]int{}
	all = slices.DeleteFunc(all, func(l client.CustomerLink) bool {
		if seen[l] {
			return true
		}
		seen[l] = true
		orgs[l.Org]++
		customers[l.Customer]++
		return false
	})
	rows = []client.ImportedCustomer{}
	for _, l := range all {
		switch {
		case l.Org == "":
			rows = append(rows, client.ImportedCustomer{CustomerLink: l, Outcome: "skipped", Detail: "it names no org"})
		case orgs[l.Org] > 1 || customers[l.Customer] > 1:
			rows = append(rows, client.ImportedCustomer{CustomerLink: l, Outcome: "refused", Detail: "this org or customer is in another pair too; choose one with --file"})
		default:
			links = append(links, l)
		}
	}
	return links, rows
}

// readLinks takes a file as spreadsheets save it: with a byte-order mark, in
// UTF-16, or with semicolons or tabs.
func readLinks(path string) (links []client.CustomerLink, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxLinkBytes+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxLinkBytes {
		return nil, fmt.Errorf("it is over %d MiB; split it", maxLinkBytes>>20)
	}
	r := csv.NewReader(strings.NewReader(string(text)))
	if i := strings.IndexAny(string(text), ",;\t"); i >= 0 {
		r.Comma = rune(text[i])
	}
	records, err := r.ReadAll()
	if err != nil {
		return nil, err
	}
	column := func(name string) int {
		if len(records) == 0 {
			return -1
		}
		return slices.IndexFunc(records[0], func(title string) bool { return strings.EqualFold(strings.TrimSpace(title), name) })
	}
	org, customer := column("org"), column("customer")
	if org < 0 || customer < 0 {
		return nil, errors.New("its first line must name the columns org and customer")
	}
	for _, record := range records[1:] {
		if l := (client.CustomerLink{Org: strings.TrimSpace(record[org]), Customer: strings.TrimSpace(record[customer])}); l != (client.CustomerLink{}) {
			links = append(links, l)
		}
	}
	return links, nil
}
