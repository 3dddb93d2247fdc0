package client

import (
	"context"
	"errors"
	"go/build"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// These tests are of answers that Tollgate does not give. The gateway's own
// tests run the client against the real server.
func clientOf(t *testing.T, timeout time.Duration, handler http.HandlerFunc) *Client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return Must(New(Config{URL: server.URL + "/control/", Token: "t", Timeout: timeout}))(t)
}

func TestANameCannotReachAnotherCall(t *testing.T) {
	asked := make(chan string, 4)
	c := clientOf(t, 0, func(_ http.ResponseWriter, r *http.Request) { asked <- r.RequestURI })
	for _, id := range []string{"", ".", ".."} {
		Fails(t, c.RevokeKey(t.Context(), "acme", id, ""), "cannot be a name")
	}
	Check(t, c.RevokeKey(t.Context(), "a/../b", "c?d#e", "f&g"))
	Equal(t, "request", <-asked, "/control/v1/orgs/a%2F..%2Fb/keys/c%3Fd%23e?reason=f%26g")
}

func TestACallHasADeadline(t *testing.T) {
	c := clientOf(t, time.Millisecond, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	_, err := c.Orgs(t.Context())
	Equal(t, "timed out", errors.Is(err, context.DeadlineExceeded), true)
}

func TestAnotherServersAnswerIsAnError(t *testing.T) {
	for _, status := range []int{http.StatusFound, http.StatusBadGateway} {
		c := clientOf(t, 0, func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/login", status) })
		err := c.RevokeKey(t.Context(), "acme", "key_1", "")
		Fails(t, err, "check the URL")
		p, _ := errors.AsType[*Problem](err)
		Equal(t, "status", p.Status, status)
	}
	_, err := clientOf(t, 0, func(http.ResponseWriter, *http.Request) {}).Org(t.Context(), "acme")
	Fails(t, err, "not the control API's")
}

func TestABadConfigIsRefused(t *testing.T) {
	for _, address := range []string{"", "localhost:8081", "ftp://host", "http://", "http://host?x", "http://user:secret@host"} {
		_, err := New(Config{URL: address, Token: "t"})
		Fails(t, err, "http or https")
	}
	_, err := New(Config{URL: "http://host"})
	Fails(t, err, "token")
}

func TestTheClientNeedsOnlyTheStandardLibrary(t *testing.T) {
	for _, path := range Must(build.ImportDir(".", 0))(t).Imports {
		Equal(t, path+" is from a module", strings.Contains(path, "."), false)
	}
}
