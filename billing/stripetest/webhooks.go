package stripetest

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"
)

// DefaultWebhookSecret signs webhooks unless [Config] names another.
const DefaultWebhookSecret = "whsec_standin"

const (
	deliveryTimeout = 10 * time.Second
	forwardEvery    = 50 * time.Millisecond
	firstRedelivery = hour / 60
	lastRedelivery  = 3 * days
)

type outbox struct {
	version Version
	waiting []parcel
}

// A parcel is an event that has not been delivered.
type parcel struct {
	event listed
	kind  string
	first moment
}

// A Delivery is one signed webhook.
type Delivery struct {
	EventID, Type string
	Body          []byte
	Signature     string // the Stripe-Signature header
}

// Signed is the delivery with a new signature, as on a later attempt or under another secret.
func (d Delivery) Signed(secret string, at time.Time) Delivery {
	mac := hmac.New(sha256.New, []byte(secret))
	fmt.Fprintf(mac, "%d.%s", at.Unix(), d.Body)
	d.Signature = fmt.Sprintf("t=%d,v1=%x", at.Unix(), mac.Sum(nil))
	return d
}

// Post sends the delivery to a loopback URL, and returns the status of the answer.
func (d Delivery) Post(ctx context.Context, to string) (status int, err error) {
	if err := checkLoopback(to); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, to, bytes.NewReader(d.Body))
	if err != nil {
		return 0, err
	}
	r.Header.Set("Content-Type", "application/json; charset=utf-8")
	r.Header.Set("Stripe-Signature", d.Signature)
	answer, err := http.DefaultTransport.RoundTrip(r) // like Stripe, it follows no redirect
	if err != nil {
		return 0, err
	}
	defer answer.Body.Close()
	_, err = io.Copy(io.Discard, answer.Body)
	return answer.StatusCode, err
}

func checkLoopback(to string) error {
	u, err := url.Parse(to)
	if err != nil {
		return err
	}
	if u.Hostname() != "localhost" && !net.ParseIP(u.Hostname()).IsLoopback() {
		return fmt.Errorf("the Stripe stand-in sends webhooks only to loopback, not to %q", to)
	}
	return nil
}

func (s *Server) takeParcels() []parcel {
	defer s.lock()()
	taken := s.waiting
	s.waiting = nil
	return taken
}

// delivery needs no lock, since an event never changes.
func (s *Server) delivery(p parcel) Delivery {
	return Delivery{EventID: p.event.cursor(), Type: p.kind, Body: encode(p.event)}.Signed(s.config.WebhookSecret, s.config.SigningClock())
}

// TakeDeliveries hands over the webhooks that wait, oldest first, for a test to send, shuffle, repeat or drop.
func (s *Server) TakeDeliveries() []Delivery {
	var deliveries []Delivery
	for _, p := range s.takeParcels() {
		deliveries = append(deliveries, s.delivery(p))
	}
	return deliveries
}

// SendWebhooks posts the webhooks that wait, in order, to a loopback URL. One
// that gets no 2xx is an error, and waits again: after a minute of Stripe's
// clock, then ever longer, for three days.
func (s *Server) SendWebhooks(ctx context.Context, to string) error {
	if err := checkLoopback(to); err != nil {
		return err
	}
	var failures []error
	for _, p := range s.takeParcels() {
		status, err := s.delivery(p).Post(ctx, to)
		if err == nil && status/100 != 2 {
			err = fmt.Errorf("status %d", status)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("webhook %s (%s): %w", p.event.cursor(), p.kind, err))
			s.redeliver(p)
		}
	}
	return errors.Join(failures...)
}

func (s *Server) redeliver(p parcel) {
	defer s.lock()()
	if at := s.at + max(firstRedelivery, s.at-p.first); at <= p.first+lastRedelivery {
		s.when(at, func() { s.waiting = append(s.waiting, p) })
	}
}

// ForwardWebhooks sends webhooks as they arise, until the context ends. It fails only for a URL that is not loopback.
func (s *Server) ForwardWebhooks(ctx context.Context, to string) error {
	if err := checkLoopback(to); err != nil {
		return err
	}
	tick := time.NewTicker(forwardEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
			_ = s.SendWebhooks(ctx, to) // what failed is sent again later
		}
	}
}
