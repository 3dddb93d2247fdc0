// Tollgate is a metering and rate-limit gateway.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
)

type commands struct {
	Init     initCommand     `cmd:"" group:"Set up:" help:"Write a first catalog for your API, and say what to run next."`
	Validate validateCommand `cmd:"" group:"Set up:" help:"Check a catalog, and list every mistake in it."`
	Doctor   doctorCommand   `cmd:"" group:"Set up:" help:"Check the catalog, stores, upstreams and Stripe, and say how to mend them."`
	Serve    serveCommand    `cmd:"" group:"Set up:" help:"Run the gateway."`
	Demo     demoCommand     `cmd:"" group:"Set up:" help:"Run the whole product on loopback, with a sample API, customers and traffic."`

	Org      orgCommand      `cmd:"" group:"Customers:" help:"List, show and change the orgs of a running gateway."`
	Key      keyCommand      `cmd:"" group:"Customers:" help:"List, make and revoke an org's keys."`
	Override overrideCommand `cmd:"" group:"Customers:" help:"List, add and remove an org's overrides."`
	Grant    grantCommand    `cmd:"" group:"Customers:" help:"List, add and revoke an org's grants."`
	Explain  explainCommand  `cmd:"" group:"Customers:" help:"Say what would become of an org's request, and why."`

	Stripe    stripeCommand    `cmd:"" group:"Billing:" help:"Create the catalog's prices in Stripe, and link its customers to orgs."`
	Reconcile reconcileCommand `cmd:"" group:"Billing:" help:"Set usage against Stripe's invoices, and resolve the differences."`

	Import  importCommand  `cmd:"" group:"Data:" help:"Backfill usage from a CSV or JSON file. It is safe to run twice."`
	Node    nodeCommand    `cmd:"" group:"Data:" help:"List a fleet's nodes, and retire one that is gone for good."`
	Journal journalCommand `cmd:"" group:"Data:" help:"Inspect the journal of a node that is not running, or ship it."`
	Backup  backupCommand  `cmd:"" group:"Data:" help:"Write an installation's orgs, usage and billing to one file."`
	Restore restoreCommand `cmd:"" group:"Data:" help:"Fill a new installation, embedded or fleet, from a backup."`
	Adopt   adoptCommand   `cmd:"" group:"Data:" help:"Make one installation of a Redis, a ClickHouse and a data directory."`

	Schema     schemaCommand     `cmd:"" group:"Tools:" help:"Print the JSON Schema of the catalog, for editors."`
	Completion completionCommand `cmd:"" group:"Tools:" help:"Print the script that completes commands in bash, zsh or fish."`
	Version    versionCommand    `cmd:"" group:"Tools:" help:"Print the version."`
	Complete   completeCommand   `cmd:"" group:"Tools:" name:"__complete" hidden:"" passthrough:""`

	PrintVersion kong.VersionFlag `name:"version" help:"Print the version." env:"-"`
}

// A clock is what commands read the time from.
type clock func() time.Time

func newParser() *kong.Kong {
	return kong.Must(&commands{},
		kong.Name("tollgate"),
		kong.Description("A gateway that checks each API call against its org's plan, records it, and reports overage to Stripe."),
		kong.Vars{"version": versionLine()},
		kong.DefaultEnvars("TOLLGATE"),
		kong.Help(printHelp),
		kong.HelpOptions{Compact: true, NoExpandSubcommands: true},
		durations,
	)
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	command, err := newParser().Parse(askingForHelp(os.Args[1:]))
	if err != nil {
		fmt.Fprintf(os.Stderr, "tollgate: %v\nAdd --help to see the commands and their flags.\n", err)
		os.Exit(2)
	}
	command.BindTo(ctx, (*context.Context)(nil))
	command.Bind(clock(time.Now))
	if caller, callsNode := command.Selected().Target.Addr().Interface().(interface{ call(*kong.Context) error }); callsNode {
		err = caller.call(command)
	} else {
		err = command.Run()
	}
	os.Exit(report(err))
}
