// Tollgate is a metering and rate-limit gateway.
package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type commands struct {
	Init      initCommand      `cmd:"" help:"Write a first catalog for your API, and say what to run next."`
	Schema    schemaCommand    `cmd:"" help:"Print the JSON Schema of the catalog, for editors."`
	Explain   explainCommand   `cmd:"" help:"Say what would become of an org's request, and why."`
	Serve     serveCommand     `cmd:"" help:"Run the gateway."`
	Validate  validateCommand  `cmd:"" help:"Check a catalog, and list every mistake in it."`
	Demo      demoCommand      `cmd:"" help:"Run the whole product on loopback, with a sample API, customers and traffic."`
	Journal   journalCommand   `cmd:"" help:"Inspect the journal of a node that is not running, or ship it."`
	Backup    backupCommand    `cmd:"" help:"Write an installation's orgs, usage and billing to one file."`
	Restore   restoreCommand   `cmd:"" help:"Fill a new installation, embedded or fleet, from a backup."`
	Org       orgCommand       `cmd:"" help:"List, show and change the orgs of a running gateway."`
	Key       keyCommand       `cmd:"" help:"List, make and revoke an org's keys."`
	Override  overrideCommand  `cmd:"" help:"List, add and remove an org's overrides."`
	Grant     grantCommand     `cmd:"" help:"List, add and revoke an org's grants."`
	Import    importCommand    `cmd:"" help:"Backfill usage from a CSV or JSON Lines file. It is safe to run twice."`
	Reconcile reconcileCommand `cmd:"" help:"Set usage against Stripe's invoices, and resolve the differences."`
	Stripe    stripeCommand    `cmd:"" help:"Create the catalog's prices in Stripe, and link its customers to orgs."`
	Version   versionCommand   `cmd:"" help:"Print the version."`

	PrintVersion kong.VersionFlag `name:"version" help:"Print the version." env:"-"`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	parser := kong.Must(&commands{},
		kong.Name("tollgate"),
		kong.Description("A gateway that checks each API call against its org's plan, records it, and reports overage to Stripe."),
		kong.Vars{"version": versionLine()},
		kong.DefaultEnvars("TOLLGATE"),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Bind(clock(time.Now)),
	)
	command, err := parser.Parse(os.Args[1:])
	if err != nil {
		fmt.Fprintf(os.Stderr, "tollgate: %v\nAdd --help to see the commands and their flags.\n", err)
		os.Exit(2)
	}
	if err := command.Run(); err != nil {
		prefix := "tollgate: "
		if _, located := errors.AsType[catalogError](err); located {
			prefix = ""
		}
		fmt.Fprintf(os.Stderr, "%s%s\n", prefix, explain(command.Command(), err))
		if _, differ := errors.AsType[differencesError](err); differ {
			os.Exit(3)
		}
		os.Exit(1)
	}
}

// explain adds the mend for what can go wrong between a command and its node.
func explain(command string, err error) string {
	if p, refused := errors.AsType[*client.Problem](err); refused {
		if p.Code == "invalid_key" {
			return "--admin-url names the customer listener; give the node's --admin-listen address"
		}
		return printable(err.Error()) // it can quote other people's text
	}
	if _, unreached := errors.AsType[*url.Error](err); unreached && command != "serve" && command != "demo" && command != "journal ship" {
		return err.Error() + "; start the node with tollgate serve, or give its address as --admin-url"
	}
	return err.Error()
}
