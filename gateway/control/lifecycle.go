package control

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

type subscriptionChange struct {
	Anchor       *time.Time `json:"anchor,omitempty" doc:"When a billing period began. Without it, periods are calendar months."`
	Months       int        `json:"months,omitempty" minimum:"1" maximum:"36" doc:"The period's length: 1 by default, 12 for annual."`
	TrialEndsAt  *time.Time `json:"trial_ends_at,omitempty"`
	PastDueSince *time.Time `json:"past_due_since,omitempty" doc:"When a payment first failed."`
	CancelAt     *time.Time `json:"cancel_at,omitempty" doc:"When the subscription ends, or ended."`
	NextPlan     string     `json:"next_plan,omitempty"`
	NextPlanAt   *time.Time `json:"next_plan_at,omitempty"`
	Reason       string     `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type pause struct {
	Until  time.Time `json:"until"`
	Reason string    `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

func (s *server) addLifecycleRoutes() {
	register(s, operation{
		id: "set-subscription", pattern: "PUT /v1/orgs/{org}/subscription", needs: operate,
		summary: "Replace an org's subscription dates; one left out is cleared",
	}, s.setSubscription)
	register(s, operation{
		id: "pause-org", pattern: "PUT /v1/orgs/{org}/pause", needs: support, stripe: mayUseStripe, timeout: shopTimeout,
		summary: "Make an org read-only for a time",
	}, s.pause)
	register(s, operation{
		id: "resume-org", pattern: "DELETE /v1/orgs/{org}/pause", needs: support, stripe: mayUseStripe, timeout: shopTimeout, summary: "End a pause",
	}, s.resume)
}

func (s *server) setSubscription(ctx context.Context, in *orgCall[subscriptionChange]) (*reply[org], error) {
	b := in.Body
	return s.orgReply(s.Engine.SetSubscription(ctx, origin(ctx, b.Reason), in.Org, meter.Subscription{
		Anchor: givenTime(b.Anchor), Months: b.Months, TrialEndsAt: givenTime(b.TrialEndsAt), PastDueSince: givenTime(b.PastDueSince),
		CancelAt: givenTime(b.CancelAt), NextPlan: b.NextPlan, NextPlanAt: givenTime(b.NextPlanAt),
	}))
}

func (s *server) pause(ctx context.Context, in *orgCall[pause]) (*reply[org], error) {
	return s.orgReply(s.seller().Pause(ctx, origin(ctx, in.Body.Reason), in.Org, givenTime(&in.Body.Until)))
}

func (s *server) resume(ctx context.Context, in *struct {
	Org    string `path:"org"`
	Reason string `query:"reason" maxLength:"500" doc:"For the audit entry."`
}) (*reply[org], error) {
	return s.orgReply(s.seller().Pause(ctx, origin(ctx, in.Reason), in.Org, time.Time{}))
}
