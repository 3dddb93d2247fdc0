package control

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

type key struct {
	ID        string    `json:"id"`
	Key       string    `json:"key,omitempty" doc:"Shown once, when the key is made."`
	Name      string    `json:"name,omitempty"`
	Last4     string    `json:"last4"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

func keyOf(k meter.Key, secret string) key {
	return key{k.ID, secret, k.Name, k.Last4, k.CreatedAt, k.ExpiresAt, k.RevokedAt}
}

type newKey struct {
	Name      string     `json:"name,omitempty" maxLength:"100"`
	ExpiresAt *time.Time `json:"expires_at,omitempty" doc:"Never, when left out."`
	Reason    string     `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

func (s *server) addKeyRoutes() {
	register(s, operation{id: "list-keys", pattern: "GET /v1/orgs/{org}/keys", needs: read, summary: "List an org's keys"}, s.listKeys)
	register(s, operation{id: "create-key", pattern: "POST /v1/orgs/{org}/keys", needs: changeOrg, summary: "Make a key", status: http.StatusCreated}, s.createKey)
	register(s, operation{id: "revoke-key", pattern: "DELETE /v1/orgs/{org}/keys/{id}", needs: changeOrg, summary: "Revoke a key for good"}, s.revokeKey)
}

func (s *server) listKeys(ctx context.Context, in *orgInput) (*reply[page[key]], error) {
	account, err := s.Engine.Account(ctx, in.Org)
	keys := make([]key, len(account.Keys))
	for i, k := range account.Keys {
		keys[i] = keyOf(k, "")
	}
	return pageOf(keys, "", err)
}

func (s *server) createKey(ctx context.Context, in *orgCall[*newKey]) (*reply[key], error) {
	wanted := orEmpty(in.Body)
	made, secret, err := s.Engine.CreateKey(ctx, origin(ctx, wanted.Reason), in.Org, wanted.Name, givenTime(wanted.ExpiresAt))
	return &reply[key]{keyOf(made, secret)}, err
}

func (s *server) revokeKey(ctx context.Context, in *itemInput) (*struct{}, error) {
	return nil, s.Engine.RevokeKey(ctx, origin(ctx, in.Reason), in.Org, in.ID)
}
