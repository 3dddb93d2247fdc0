package control

import (
	"context"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/meter"
)

type newToken struct {
	Name      string     `json:"name" minLength:"1" maxLength:"100" doc:"Who holds it. Audit entries give it as the actor."`
	Scope     scope      `json:"scope" enum:"operator,support,finance,read_only,app"`
	ExpiresAt *time.Time `json:"expires_at,omitempty" doc:"Never, when left out."`
	Reason    string     `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type shownToken struct {
	ID        string    `json:"id"`
	Token     string    `json:"token,omitempty" doc:"Shown once, when the token is made."`
	Name      string    `json:"name"`
	Scope     scope     `json:"scope" enum:"operator,support,finance,read_only,app"`
	Last4     string    `json:"last4"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

func (t token) shown(secret string) shownToken {
	return shownToken{t.ID, secret, t.Name, t.Scope, t.Last4, t.CreatedAt, t.ExpiresAt, t.RevokedAt}
}

func (s *server) addTokenRoutes() {
	register(s, operation{id: "list-tokens", pattern: "GET /v1/tokens", needs: operate, summary: "List control tokens"}, s.listTokens)
	register(s, operation{
		id: "create-token", pattern: "POST /v1/tokens", needs: operate, summary: "Make a control token", status: http.StatusCreated,
	}, s.createToken)
	register(s, operation{id: "revoke-token", pattern: "DELETE /v1/tokens/{id}", needs: operate, summary: "Revoke a control token for good"}, s.revokeToken)
	register(s, operation{
		id: "list-token-audit", pattern: "GET /v1/tokens/audit", needs: operate, summary: "List changes to control tokens, newest first",
	}, s.tokenAudit)
}

func (s *server) listTokens(ctx context.Context, _ *struct{}) (*reply[page[shownToken]], error) {
	stored, err := s.tokens.list(ctx)
	tokens := make([]shownToken, len(stored))
	for i, t := range stored {
		tokens[i] = t.shown("")
	}
	return pageOf(tokens, "", err)
}

func (s *server) createToken(ctx context.Context, in *struct{ Body newToken }) (*reply[shownToken], error) {
	name, expires := strings.TrimSpace(in.Body.Name), in.Body.ExpiresAt
	switch {
	case strings.EqualFold(name, adminName):
		return nil, badField("name", "audit entries give this name to the admin token; choose another")
	case name == "" || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || r == '(' || r == ')' }):
		return nil, badField("name", "use printable text without parentheses, which mark a member's role in audit entries")
	case expires != nil && (!expires.After(s.Now()) || expires.UTC().Year() > 9999):
		return nil, badField("expires_at", "use a time in the future, or leave it out for a token that does not expire")
	}
	made, secret, err := s.tokens.create(ctx, origin(ctx, in.Body.Reason), name, in.Body.Scope, orEmpty(expires))
	return &reply[shownToken]{made.shown(secret)}, err
}

func (s *server) revokeToken(ctx context.Context, in *struct {
	ID     string `path:"id"`
	Reason string `query:"reason" maxLength:"500" doc:"For the audit entry."`
}) (*struct{}, error) {
	return nil, s.tokens.revoke(ctx, origin(ctx, in.Reason), in.ID)
}

func (s *server) tokenAudit(ctx context.Context, in *input.Paging) (*reply[page[meter.AuditEntry]], error) {
	return pageOf(s.tokens.audit(ctx, in.Cursor, in.Limit))
}
