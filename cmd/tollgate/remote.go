package main

import (
	"errors"
	"fmt"
	"net/url"
	"os"

	"github.com/alecthomas/kong"

	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/gateway/node"
)

// remote holds the flags of every command that calls a running node.
type remote struct {
	AdminURL string `help:"The control API of any node." default:"http://127.0.0.1:8081"`
	DataDir  string `help:"Where to find the admin token when TOLLGATE_ADMIN_TOKEN and TOLLGATE_ADMIN_TOKEN_FILE are not set." default:"tollgate-data"`
	output
}

// call runs a command with a client of the node, and adds the mend for what can
// go wrong between the two.
func (r *remote) call(command *kong.Context) error {
	token, err := r.token()
	if err != nil {
		return err
	}
	api, err := client.New(client.Config{URL: r.AdminURL, Token: token})
	if err != nil {
		return fmt.Errorf("--admin-url: %w", err)
	}
	err = command.Run(api)
	if p, refused := errors.AsType[*client.Problem](err); refused {
		if p.Code == "invalid_key" {
			return errors.New("--admin-url names the customer listener; give the node's --admin-listen address")
		}
		return errors.New(printable(err.Error())) // it can quote other people's text
	}
	if _, unreached := errors.AsType[*url.Error](err); unreached {
		return fmt.Errorf("%w; start the node with tollgate serve, or give its address as --admin-url", err)
	}
	return err
}

func (r *remote) token() (string, error) {
	token, err := readSecret("TOLLGATE_ADMIN_TOKEN")
	if err != nil || token != "" {
		return token, err
	}
	path := node.DataDir(r.DataDir).Token()
	if token, err = node.ReadSecretFile(path); errors.Is(err, os.ErrNotExist) {
		return "", fmt.Errorf("there is no token in %s; set TOLLGATE_ADMIN_TOKEN, or give the node's --data-dir", path)
	}
	return token, err
}
