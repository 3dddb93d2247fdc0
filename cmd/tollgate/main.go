// Tollgate is a metering and rate-limit gateway.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type commands struct {
	Serve    serveCommand    `cmd:"" help:"Run the gateway."`
	Validate validateCommand `cmd:"" help:"Check a catalog, and list every mistake in it."`
	Demo     demoCommand     `cmd:"" help:"Run the whole product on loopback, with a sample API, customers and traffic."`
	Org      orgCommand      `cmd:"" help:"List, show and change the orgs of a running gateway."`
	Key      keyCommand      `cmd:"" help:"List, make and revoke an org's keys."`
	Override overrideCommand `cmd:"" help:"List, add and remove an org's overrides."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	parser := kong.Must(&commands{},
		kong.Name("tollgate"),
		kong.Description("A gateway that checks each API call against its org's plan, records it, and reports overage to Stripe."),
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
		message := err.Error()
		if _, refused := errors.AsType[*client.Problem](err); refused {
			message = printable(message) // it can quote other people's text
		}
		fmt.Fprintf(os.Stderr, "%s%s\n", prefix, message)
		os.Exit(1)
	}
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
