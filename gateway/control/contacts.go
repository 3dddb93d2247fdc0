package control

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter"
)

type contactsChange struct {
	Contacts []meter.Contact `json:"contacts" nullable:"false" doc:"Replaces them all. Someone with two roles is listed twice."`
	Reason   string          `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

// Contacts decide who hears of a failed payment, so they count as billing.
func (s *server) addContactRoutes() {
	register(s, operation{id: "list-contacts", pattern: "GET /v1/orgs/{org}/contacts", needs: seeBilling, summary: "List who gets an org's mail"}, s.listContacts)
	register(s, operation{id: "set-contacts", pattern: "PUT /v1/orgs/{org}/contacts", needs: changeBilling, summary: "Replace who gets an org's mail"}, s.setContacts)
}

func (s *server) listContacts(ctx context.Context, in *orgInput) (*reply[page[meter.Contact]], error) {
	account, err := s.Engine.Account(ctx, in.Org)
	return pageOf(account.Contacts, "", err)
}

func (s *server) setContacts(ctx context.Context, in *orgCall[contactsChange]) (*reply[page[meter.Contact]], error) {
	account, err := s.Engine.SetContacts(ctx, origin(ctx, in.Body.Reason), in.Org, in.Body.Contacts)
	return pageOf(account.Contacts, "", err)
}
