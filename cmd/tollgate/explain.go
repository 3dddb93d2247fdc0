package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type explainCommand struct {
	orgArgument
	Method string `arg:"" help:"The request's method, such as GET."`
	Path   string `arg:"" help:"Its path, or its whole URL where routes name a host."`
	remote
}

func (c *explainCommand) Help() string {
	return "It asks a running node, which takes the request through the proxy's own checks, and neither spends nor forwards anything."
}

func (c *explainCommand) Run(ctx context.Context, api *client.Client) error {
	target, err := url.ParseRequestURI(c.Path)
	if err != nil || target.Opaque != "" || c.Path == "*" {
		return errors.New("the path must start with / or http://, and have any % as %25")
	}
	e, err := api.Explain(ctx, c.Org, client.Question{Method: strings.ToUpper(c.Method), Host: target.Host, Path: target.RequestURI()})
	if err != nil {
		return err
	}
	var checks table
	for _, step := range e.Steps {
		status := "ok"
		if !step.Passed {
			status = "REFUSED"
		}
		checks = append(checks, []string{status, step.Check, step.Detail})
	}
	return show(c.output, e, checks, outcomeTable(e))
}

func outcomeTable(e client.Explanation) table {
	t := table{{"Outcome", e.Outcome}}
	if p := e.Refusal; p != nil {
		refusal := strconv.Itoa(p.Status) + " " + p.Code
		if t[0][1] = "refused with " + refusal; e.Outcome == "shadowed" {
			t[0][1] = "forwarded free of charge in shadow mode, in place of " + refusal
		}
		if p.UpgradeHint != "" {
			t = append(t, []string{"Hint", p.UpgradeHint})
		}
	}
	if e.RetryAfter > 0 {
		t = append(t, []string{"Retry after", (time.Duration(e.RetryAfter) * time.Second).String()})
	}
	for _, cost := range e.Costs {
		text := fmt.Sprintf("%d %s", cost.Quantity, cost.Meter)
		if cost.Credited > 0 {
			text += fmt.Sprintf(", %d from credits", cost.Credited)
		}
		if cost.Billable > 0 {
			text += fmt.Sprintf(", %d billable", cost.Billable)
		}
		if cost.Estimate {
			text += ", reserved until the reply gives the true cost"
		}
		t = append(t, []string{"Cost", text})
	}
	return t
}
