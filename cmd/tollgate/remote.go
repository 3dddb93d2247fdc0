package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

// remote holds the flags of every command that calls a running node. Flags that
// describe one change have env:"-", so a stray variable never becomes part of it.
type remote struct {
	AdminURL string `help:"The control API of any node." default:"http://127.0.0.1:8081"`
	DataDir  string `help:"Where to find the admin token when TOLLGATE_ADMIN_TOKEN and TOLLGATE_ADMIN_TOKEN_FILE are not set." default:"tollgate-data"`
	JSON     bool   `help:"Print JSON, for scripts."`
}

func (r *remote) client() (*client.Client, error) {
	token, err := readSecret("TOLLGATE_ADMIN_TOKEN")
	if err == nil && token == "" {
		path := filepath.Join(r.DataDir, tokenFile)
		if token, err = readSecretFile(path); errors.Is(err, os.ErrNotExist) {
			err = fmt.Errorf("there is no token in %s; set TOLLGATE_ADMIN_TOKEN, or give the node's --data-dir", path)
		}
	}
	if err != nil {
		return nil, err
	}
	api, err := client.New(client.Config{URL: r.AdminURL, Token: token})
	if err != nil {
		return nil, fmt.Errorf("--admin-url: %w", err)
	}
	return api, nil
}

// show prints a result as JSON or as tables.
func show[T any](r *remote, result T, tables ...table) error {
	if !r.JSON {
		return writeTables(os.Stdout, tables)
	}
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	return out.Encode(result)
}

// showEnded is for a call that answers with nothing.
func showEnded(r *remote, verb, org, id string) error {
	return show(r, struct {
		Org string `json:"org"`
		ID  string `json:"id"`
	}{org, id}, table{{verb + " " + id + " of " + org + "."}})
}

// A clock is what commands read the time from.
type clock func() time.Time

type audited struct {
	Reason string `help:"Why, for the audit entry." env:"-"`
}

// An expiry has pointers so that a zero given is not read as never.
type expiry struct {
	For       *lifetime  `help:"How long it lasts, such as 72h or 30d. For ever by default." placeholder:"DURATION" xor:"expiry" env:"-"`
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

// A lifetime is one of Go's durations, or a number of days.
type lifetime time.Duration

// UnmarshalText is called by the flag parser.
func (l *lifetime) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	if count, inDays := strings.CutSuffix(string(text), "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(count, 10, 16) // few enough not to overflow
		d = time.Duration(days) * 24 * time.Hour
	}
	if err != nil || d <= 0 {
		return fmt.Errorf("%q is not a duration longer than 0; write one like 72h or 30d", text)
	}
	*l = lifetime(d)
	return nil
}
