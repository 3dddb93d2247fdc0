// Package notice tells an org's contacts, and the business's app, what has
// happened to the org: by mail, and by signed webhook.
//
// A notice is raised once, in one write with the record that it was. It is then
// delivered at least once, from a log in the shared store.
package notice

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A Notice is a message and what became of it.
type Notice struct {
	Message
	Deliveries []Delivery `json:"deliveries" nullable:"false"`
}

// A Message is the body of a webhook.
type Message struct {
	ID        string             `json:"id"`
	Type      catalog.NoticeType `json:"type"`
	Timestamp time.Time          `json:"timestamp"`
	Data      Facts              `json:"data"`
}

// Facts are what a message says. Each type sets the fields that concern it.
type Facts struct {
	Org     string          `json:"org"`
	Plan    string          `json:"plan,omitempty"`
	From    string          `json:"from,omitempty" doc:"The plan before a change."`
	To      string          `json:"to,omitempty" doc:"The plan after it."`
	At      time.Time       `json:"at,omitzero" doc:"When what it announces will happen, or a quota resets."`
	Reason  string          `json:"reason,omitempty" enum:"trial_ended,payment_overdue,subscription_ended" doc:"Why an org lapsed."`
	Meter   string          `json:"meter,omitempty"`
	Per     catalog.Per     `json:"per,omitempty"`
	Percent int64           `json:"percent,omitempty" doc:"The threshold that was passed."`
	Used    int64           `json:"used,omitempty"`
	Limit   *int64          `json:"limit,omitempty"`
	Over    catalog.Over    `json:"over,omitempty" doc:"What happens past the limit."`
	Holding string          `json:"holding,omitempty"`
	Item    *meter.HeldItem `json:"item,omitempty"`
}

// A Channel is a way of delivering.
type Channel string

// The channels.
const (
	Webhook Channel = "webhook"
	Mail    Channel = "mail"
)

// A DeliveryStatus says how far a delivery has come.
type DeliveryStatus string

// The statuses. A failed delivery is tried again only by [Notifier.Retry].
const (
	Pending   DeliveryStatus = "pending"
	Delivered DeliveryStatus = "delivered"
	Failed    DeliveryStatus = "failed"
)

// A Delivery is a notice's way to the webhook, or to one contact.
type Delivery struct {
	Channel  Channel        `json:"channel" enum:"webhook,mail"`
	To       meter.Contact  `json:"to,omitzero"`
	Status   DeliveryStatus `json:"status" enum:"pending,delivered,failed"`
	Failures int            `json:"failures" doc:"Since it was raised or last retried."`
	NextAt   time.Time      `json:"next_at,omitzero" doc:"When it will be tried again."`
	Attempts []Attempt      `json:"attempts,omitempty" doc:"The last 10, oldest first."`
}

// An Attempt is one try at a delivery.
type Attempt struct {
	At    time.Time `json:"at"`
	Error string    `json:"error,omitempty"`
}

// idOf is the same on every node, so a receiver can tell a repeat.
func idOf(org string, parts ...string) string {
	sum := sha256.Sum256([]byte(org + "\n" + strings.Join(parts, "\n")))
	return "ntc_" + hex.EncodeToString(sum[:12])
}

func (n *Notice) pending() bool {
	return slices.ContainsFunc(n.Deliveries, func(d Delivery) bool { return d.Status == Pending })
}
