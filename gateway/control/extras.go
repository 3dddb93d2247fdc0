package control

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

type override struct {
	ID        string      `json:"id"`
	Module    string      `json:"module,omitempty"`
	Meter     string      `json:"meter,omitempty"`
	Per       catalog.Per `json:"per,omitempty"`
	Limit     *int64      `json:"limit,omitempty"`
	Unlimited bool        `json:"unlimited,omitempty"`
	Reason    string      `json:"reason"`
	CreatedAt time.Time   `json:"created_at"`
	ExpiresAt time.Time   `json:"expires_at,omitzero"`
}

func overrideOf(o meter.Override) override {
	shown := override{ID: o.ID, Module: o.Module, Meter: o.Meter, Per: o.Per, Reason: o.Reason, CreatedAt: o.CreatedAt, ExpiresAt: o.ExpiresAt}
	if shown.Unlimited = o.Limit == catalog.Unlimited; o.Meter != "" && !shown.Unlimited {
		shown.Limit = &o.Limit
	}
	return shown
}

type newOverride struct {
	Module    string      `json:"module,omitempty" doc:"A module to unlock. Otherwise name a meter."`
	Meter     string      `json:"meter,omitempty"`
	Per       catalog.Per `json:"per,omitempty" doc:"Left out, it follows the main quota of whatever plan the org is on."`
	Limit     *int64      `json:"limit,omitempty" minimum:"0"`
	Unlimited bool        `json:"unlimited,omitempty" doc:"In place of a limit."`
	ExpiresAt *time.Time  `json:"expires_at,omitempty" doc:"Without it the override is a lasting custom limit."`
	Reason    string      `json:"reason" maxLength:"500"`
}

type addOnQuantity struct {
	Quantity int64    `json:"quantity" minimum:"0" doc:"0 removes it."`
	Archive  []string `json:"archive,omitempty" maxItems:"1000" doc:"The ids, METER/NAME, of holdings to archive in the same step."`
	Reason   string   `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type spendingCap struct {
	Amount   string `json:"amount" pattern:"^[0-9]{1,15}(\\.[0-9]{1,12})?$" patternDescription:"a decimal string, such as 25.00"`
	Currency string `json:"currency" maxLength:"3"`
}

type overageSwitch struct {
	Enabled     *bool        `json:"enabled,omitempty" doc:"Left out, the plan decides."`
	SpendingCap *spendingCap `json:"spending_cap,omitempty" doc:"The most overage in a window, at the quota's unit_price."`
}

type overageChange struct {
	Enabled     *bool        `json:"enabled,omitempty" doc:"Left out, the plan decides."`
	SpendingCap *spendingCap `json:"spending_cap,omitempty" doc:"Left out, there is none."`
	Reason      string       `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

func (s *server) addExtraRoutes() {
	register(s, operation{id: "list-overrides", pattern: "GET /v1/orgs/{org}/overrides", needs: seeBilling, summary: "List the overrides in force"}, s.listOverrides)
	register(s, operation{
		id: "add-override", pattern: "POST /v1/orgs/{org}/overrides", needs: support, status: http.StatusCreated,
		summary: "Give an org a module or another limit, for a time or for good",
	}, s.addOverride)
	register(s, operation{id: "remove-override", pattern: "DELETE /v1/orgs/{org}/overrides/{id}", needs: support, summary: "End an override"}, s.removeOverride)
	register(s, operation{
		id: "set-add-on", pattern: "PUT /v1/orgs/{org}/add_ons/{add_on}", needs: changeBilling, stripe: mayUseStripe, timeout: shopTimeout,
		summary: "Set how many of an add-on an org has",
	}, s.setAddOn)
	register(s, operation{id: "switch-overage", pattern: "PUT /v1/orgs/{org}/overage/{meter}", needs: changeBilling, summary: "Allow, forbid or cap a meter's overage"}, s.switchOverage)
}

func (s *server) listOverrides(ctx context.Context, in *orgInput) (*reply[page[override]], error) {
	account, err := s.Engine.Account(ctx, in.Org)
	var overrides []override
	for _, o := range slices.Backward(account.Overrides) {
		if o.ExpiresAt.IsZero() || s.Now().Before(o.ExpiresAt) {
			overrides = append(overrides, overrideOf(o))
		}
	}
	return pageOf(overrides, "", err)
}

func (s *server) addOverride(ctx context.Context, in *orgCall[newOverride]) (*reply[override], error) {
	b := in.Body
	if b.Meter != "" && (b.Limit != nil) == b.Unlimited {
		return nil, badField("limit", "give a limit or unlimited: true, and not both")
	}
	wanted := meter.Override{Module: b.Module, Meter: b.Meter, Per: b.Per, Limit: orEmpty(b.Limit), ExpiresAt: givenTime(b.ExpiresAt)}
	if b.Unlimited {
		wanted.Limit = catalog.Unlimited
	}
	made, err := s.Engine.AddOverride(ctx, origin(ctx, b.Reason), in.Org, wanted)
	return &reply[override]{overrideOf(made)}, err
}

func (s *server) removeOverride(ctx context.Context, in *itemInput) (*struct{}, error) {
	return nil, s.Engine.RemoveOverride(ctx, origin(ctx, in.Reason), in.Org, in.ID)
}

func (s *server) setAddOn(ctx context.Context, in *struct {
	Org   string `path:"org"`
	AddOn string `path:"add_on"`
	Body  addOnQuantity
}) (*reply[org], error) {
	return s.orgReply(s.seller().SetAddOn(ctx, origin(ctx, in.Body.Reason), in.Org, in.AddOn, in.Body.Quantity, in.Body.Archive...))
}

func (s *server) switchOverage(ctx context.Context, in *struct {
	Org   string `path:"org"`
	Meter string `path:"meter"`
	Body  overageChange
}) (*reply[org], error) {
	wanted := meter.OverageSwitch{Enabled: in.Body.Enabled}
	if most := in.Body.SpendingCap; most != nil {
		if currency := s.Engine.Catalog().Currency; !strings.EqualFold(most.Currency, currency) {
			return nil, badField("spending_cap.currency", "use the catalog's, "+currency)
		}
		wanted.SpendingCap = decimal.NewNullDecimal(decimal.RequireFromString(most.Amount)) // it has matched the pattern
	}
	return s.orgReply(s.Engine.SwitchOverage(ctx, origin(ctx, in.Body.Reason), in.Org, in.Meter, wanted))
}
