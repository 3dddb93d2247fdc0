package main

import (
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"
	"github.com/dustin/go-humanize"

	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const oneDay = 24 * time.Hour

// durations has every flag read a duration as the catalog does.
var durations = kong.TypeMapper(reflect.TypeFor[time.Duration](), kong.MapperFunc(func(ctx *kong.DecodeContext, target reflect.Value) error {
	var text string
	if err := ctx.Scan.PopValueInto("duration", &text); err != nil {
		return err
	}
	d, err := catalog.ParseDuration(strings.TrimSpace(text))
	target.SetInt(int64(d))
	return err
}))

// A byteSize is a flag such as 512MiB or 4GB.
type byteSize int64

func (s *byteSize) UnmarshalText(text []byte) error {
	size, err := humanize.ParseBytes(string(text))
	if *s = byteSize(size); err != nil || *s < 0 {
		return fmt.Errorf("%q is not a size; write one such as 512MiB or 4GB", text)
	}
	return nil
}

// stores say where an installation keeps its counts.
type stores struct {
	DataDir    string `help:"The node's journal, and in embedded mode the database too." default:"tollgate-data"`
	Redis      string `help:"A fleet's Redis: redis://host:6379/0. Without it and --clickhouse, one node runs on SQLite." placeholder:"URL"`
	Clickhouse string `help:"A fleet's ClickHouse: clickhouse://host:9000/db or http://host:8123/db." placeholder:"URL"`
}

// Validate is called by the flag parser.
func (s *stores) Validate() error {
	switch {
	case s.DataDir == "":
		return errors.New("--data-dir must name a directory")
	case (s.Redis == "") != (s.Clickhouse == ""):
		return errors.New("--redis and --clickhouse go together: give both for a fleet, or neither for one node on SQLite")
	}
	return nil
}

func (s *stores) fleet() bool { return s.Redis != "" }

func (s *stores) where() node.Stores {
	return node.Stores{DataDir: node.DataDir(s.DataDir), Redis: s.Redis, ClickHouse: s.Clickhouse}
}

type stripeAddress struct {
	StripeURL string `help:"Another Stripe base address, for a stand-in." placeholder:"URL"`
}

// Validate is called by the flag parser.
func (s *stripeAddress) Validate() error {
	if u, err := url.Parse(s.StripeURL); s.StripeURL != "" && (err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https")) {
		return errors.New("--stripe-url must be an http or https address, such as http://127.0.0.1:12111")
	}
	return nil
}

// Flags that describe one change have env:"-", so a stray variable never becomes part of it.
type audited struct {
	Reason string `help:"Why, for the audit entry." env:"-"`
}

// An expiry has pointers so that a zero given is not read as never.
type expiry struct {
	For       *lifetime  `help:"How long it lasts, such as 72h, 30d or 2w. For ever by default." placeholder:"DURATION" xor:"expiry" env:"-"`
	ExpiresAt *time.Time `help:"When it ends, in RFC 3339." placeholder:"TIME" xor:"expiry" env:"-"`
}

// end is zero for never.
func (e expiry) end(now time.Time) (time.Time, error) {
	switch {
	case e.For != nil:
		return now.Add(time.Duration(*e.For)).UTC(), nil
	case e.ExpiresAt == nil:
		return time.Time{}, nil
	case !e.ExpiresAt.After(now):
		return time.Time{}, errors.New("--expires-at must be in the future")
	default:
		return *e.ExpiresAt, nil
	}
}

// A lifetime is a duration longer than 0.
type lifetime time.Duration

func (l *lifetime) UnmarshalText(text []byte) error {
	d, err := catalog.ParseDuration(string(text))
	if *l = lifetime(d); err == nil && d == 0 {
		return errors.New("it must be longer than 0; leave it out for no end")
	}
	return err
}
