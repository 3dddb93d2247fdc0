package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type orgCommand struct {
	List orgListCommand `cmd:"" help:"List every org."`
	Show orgShowCommand `cmd:"" help:"Show an org, what it may do and what it has used."`
	Put  orgPutCommand  `cmd:"" help:"Create an org, or change the fields given."`
}

type orgArgument struct {
	Org string `arg:"" help:"The org's id."`
}

type orgListCommand struct {
	remote
}

func (c *orgListCommand) Run(ctx context.Context, api *client.Client) error {
	orgs, err := api.Orgs(ctx)
	if err != nil {
		return err
	}
	return show(c.output, orgs, orgTable(orgs...))
}

type orgShowCommand struct {
	orgArgument
	remote
}

func (c *orgShowCommand) Run(ctx context.Context, api *client.Client) error {
	org, err := api.Org(ctx, c.Org)
	if err != nil {
		return err
	}
	rights, err := api.Entitlements(ctx, c.Org)
	if err != nil {
		return err
	}
	return show(c.output, struct {
		client.Org
		Entitlements client.Entitlements `json:"entitlements"`
	}{org, rights}, orgDetails(org, rights), quotaTable(rights.Quotas))
}

type orgPutCommand struct {
	orgArgument
	Plan           *string `help:"A plan of the catalog, active at once." env:"-"`
	StripeCustomer *string `help:"Who is billed for overage. Empty unlinks." placeholder:"ID" env:"-"`
	Labels         *string `help:"Replaces all its labels. Empty removes them." placeholder:"A,B" env:"-"`
	LeaveGroup     bool    `help:"Allow a plan of another group." env:"-"`
	audited
	remote
}

func (c *orgPutCommand) Run(ctx context.Context, api *client.Client) error {
	change := client.OrgChange{Plan: c.Plan, StripeCustomer: c.StripeCustomer, LeaveGroup: c.LeaveGroup, Reason: c.Reason}
	if c.Labels != nil {
		change.Labels = append([]string{}, strings.Fields(strings.ReplaceAll(*c.Labels, ",", " "))...)
	}
	org, err := api.PutOrg(ctx, c.Org, change)
	if err != nil {
		return err
	}
	return show(c.output, org, orgTable(org))
}

func orgTable(orgs ...client.Org) table {
	t := table{{"ORG", "PLAN", "STRIPE CUSTOMER", "CREATED", "LABELS"}}
	for _, o := range orgs {
		t = append(t, []string{o.Org, o.Plan, o.StripeCustomer, timeCell(&o.CreatedAt), strings.Join(o.Labels, ", ")})
	}
	return t
}

func orgDetails(o client.Org, e client.Entitlements) table {
	t := table{
		{"Org", o.Org},
		{"Plan", e.Plan},
		{"Status", e.Status},
		{"Access", e.Access},
		{"Cancels", timeCell(e.CancelAt)},
		{"Stripe customer", o.StripeCustomer},
		{"Created", timeCell(&o.CreatedAt)},
		{"Labels", strings.Join(o.Labels, ", ")},
		{"Modules", pairsCell("%s=%s", e.Modules)},
		{"Add-ons", pairsCell("%s=%d", e.AddOns)},
		{"Values", pairsCell("%s=%s", e.Values)},
	}
	for _, banner := range e.Banners {
		t = append(t, []string{"Banner", banner.Message})
	}
	return t
}

func quotaTable(quotas []client.Quota) table {
	t := table{{"METER", "PER", "USED", "LIMIT", "OVERAGE", "RESETS", "LEVEL"}}
	for _, q := range quotas {
		used := strconv.FormatInt(q.Used, 10)
		if q.Stranded > 0 {
			used += fmt.Sprintf(", and %d stranded", q.Stranded)
		}
		t = append(t, []string{
			q.Meter, q.Per, used, limitCell(q.Limit), strconv.FormatInt(q.Overage, 10), timeCell(q.ResetsAt), q.Level,
		})
	}
	return t
}

func pairsCell[V any](format string, values map[string]V) string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		pairs = append(pairs, fmt.Sprintf(format, name, values[name]))
	}
	return strings.Join(pairs, ", ")
}
