package account

import (
	"cmp"
	"context"
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	maxContacts    = 50
	maxEmailLength = 254
	maxContactName = 100
)

// SetContacts replaces an org's contacts. Someone with two roles is listed twice.
func (as *Accounts) SetContacts(ctx context.Context, by Origin, org string, contacts []Contact) (Account, error) {
	if len(contacts) > maxContacts {
		return Account{}, &FieldError{"contacts", fmt.Sprintf("give at most %d", maxContacts)}
	}
	var checked []Contact
	for i, c := range contacts {
		c.Email, c.Name = strings.TrimSpace(c.Email), strings.TrimSpace(c.Name)
		if field, reason := c.mistake(checked); field != "" {
			return Account{}, &FieldError{fmt.Sprintf("contacts[%d].%s", i, field), reason}
		}
		checked = append(checked, c)
	}
	slices.SortFunc(checked, func(a, b Contact) int { return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(a.Email, b.Email)) })
	return as.Change(ctx, by, org, "contacts.set", func(a *Draft) error {
		a.Contacts = checked
		return nil
	})
}

// Check says why [Accounts.SetContacts] would refuse a contact, or nil.
func (c Contact) Check() error {
	if field, reason := c.mistake(nil); field != "" {
		return &FieldError{field, reason}
	}
	return nil
}

func (c Contact) mistake(earlier []Contact) (field, reason string) {
	switch address, err := mail.ParseAddress(c.Email); {
	case err != nil || address.Address != c.Email || len(c.Email) > maxEmailLength:
		return "email", "give one address alone, such as ana@example.com"
	case utf8.RuneCountInString(c.Name) > maxContactName || strings.ContainsFunc(c.Name, unicode.IsControl):
		return "name", fmt.Sprintf("use at most %d characters, on one line", maxContactName)
	case !catalog.ValidRole(c.Role):
		return "role", "use 1 to 64 letters, digits, spaces and _ . : -, such as owner or billing"
	case slices.ContainsFunc(earlier, func(e Contact) bool { return e.Role == c.Role && strings.EqualFold(e.Email, c.Email) }):
		return "email", "it is listed twice with this role"
	}
	return "", ""
}

// A Contact is someone at an org who gets the mail for a role.
type Contact struct {
	Email string `json:"email"`
	Name  string `json:"name,omitempty"`
	Role  string `json:"role"`
}
