package control

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/console"
)

const sessionLife = 12 * time.Hour

// A gate lets the pages call the API as whoever is looking at them.
type gate struct{ *server }

func (g gate) SignIn(ctx context.Context, token string) (string, error) {
	c, refusal := g.tokenHolder(ctx, "Bearer "+token)
	if refusal != nil {
		return "", refusal
	}
	return g.session(ctx, c)
}

func (g gate) FollowLink(ctx context.Context, link string) (string, error) {
	c, _, err := g.passHolder(ctx, forSignIn, link)
	if err != nil {
		return "", err
	}
	return g.session(ctx, c)
}

func (g gate) session(ctx context.Context, c caller) (string, error) {
	return g.signPass(ctx, forSession, pass{Token: c.token, Expires: g.Now().Add(sessionLife).Unix()})
}

func (g gate) Staff(ctx context.Context, session string) (console.Visitor, error) {
	return g.visitor(g.passHolder(ctx, forSession, session))
}

func (g gate) Member(ctx context.Context, link string) (console.Visitor, error) {
	return g.visitor(g.passHolder(ctx, forMember, link))
}

func (g gate) visitor(c caller, p pass, err error) (console.Visitor, error) {
	return console.Visitor{
		Name: c.name, Scope: string(c.scope), Org: p.Org, ReturnURL: p.ReturnURL,
		May: func(call string) bool { return c.refusal(g.operations[call].needs) == nil },
		API: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { g.serveAs(c, w, r) }),
	}, err
}
