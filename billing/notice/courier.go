package notice

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	sendTimeout   = 10 * time.Second
	recordTimeout = 5 * time.Second
	// visitLength is how long one log keeps a worker before the others get their
	// turn. The last attempt and its record still fit in a job's time.
	visitLength = 3 * time.Second

	keptAttempts = 10
	// maxOrderedWait is short because all later work waits too.
	maxOrderedWait = 5 * time.Minute
)

// waits follow each failure in turn, and add up to almost three days.
var waits = []time.Duration{
	5 * time.Second, 30 * time.Second, 5 * time.Minute, 30 * time.Minute, 2 * time.Hour, 5 * time.Hour, 10 * time.Hour, 24 * time.Hour, 24 * time.Hour,
}

// errRefused marks a failure that trying again will not mend.
var errRefused = errors.New("refused for good")

// A courier delivers logs over one channel.
type courier struct {
	*Notifier
	queue   string
	channel Channel
	agenda  *meter.Agenda
	send    func(context.Context, *Message, meter.Contact) error
}

func (n *Notifier) newCourier(queue string, channel Channel, send func(context.Context, *Message, meter.Contact) error) *courier {
	for _, status := range []DeliveryStatus{Pending, Delivered, Failed} {
		n.attempts.WithLabelValues(queue, string(status))
	}
	return &courier{n, queue, channel, n.engine.NewAgenda("notice:" + queue), send}
}

// visit is the courier's [meter.Chore].
func (c *courier) visit(ctx context.Context, subject string) (time.Time, error) {
	l := logOf(c.store, subject)
	done, err := l.mark(ctx, c.channel)
	if err != nil {
		return time.Time{}, err
	}
	finished, next, err := c.deliverAfter(ctx, l, done.Value)
	if finished > done.Value {
		done.Value = finished
		// A conflict is a retry, which calls for another visit.
		if markErr := c.store.Put(ctx, done.Next()); !errors.Is(markErr, meter.ErrConflict) {
			err = errors.Join(err, markErr)
		}
	}
	expires, pruneErr := l.prune(ctx, c.now())
	return meter.Earliest(next, expires), errors.Join(err, pruneErr)
}

// deliverAfter attempts what is due past a mark. It returns the new mark, and
// when the next attempt is due.
func (c *courier) deliverAfter(ctx context.Context, l log, mark int64) (finished int64, next time.Time, err error) {
	leave := time.Now().Add(visitLength)
	for after, more := mark, true; more; {
		entries, err := l.after(ctx, after, logPage)
		if err != nil {
			return mark, next, err
		}
		for _, e := range entries {
			for i, d := range e.Value.Deliveries {
				if d.Channel != c.channel || d.Status != Pending {
					continue
				}
				if now := c.now(); !now.Before(d.NextAt) {
					if ctx.Err() != nil || time.Now().After(leave) {
						return mark, now, ctx.Err()
					}
					if d, err = c.attempt(ctx, l, &e, i); err != nil {
						return mark, next, err
					}
				}
				next = meter.Earliest(next, d.NextAt)
			}
			if after = e.number; next.IsZero() {
				mark = e.number
			} else if l.ordered() {
				return mark, next, nil
			}
		}
		more = len(entries) == logPage
	}
	return mark, next, nil
}

// attempt sends one delivery and records the outcome. It is seen through even
// when the node is stopping, or it would be sent twice.
func (c *courier) attempt(ctx context.Context, l log, e *entry, i int) (d Delivery, err error) {
	sending, cancel := context.WithTimeout(context.WithoutCancel(ctx), sendTimeout)
	defer cancel()
	sendErr := c.send(sending, &e.Value.Message, e.Value.Deliveries[i].To)

	ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), recordTimeout)
	defer cancel()
	_, err = l.change(ctx, e.number, func(n *Notice) ([]rollup.Document, error) {
		n.Deliveries[i].record(c.now().UTC(), sendErr, l.ordered())
		d = n.Deliveries[i]
		return nil, nil
	})
	if err != nil {
		return d, err
	}
	c.attempts.WithLabelValues(c.queue, string(d.Status)).Inc()
	about := []any{"queue", c.queue, "org", l.org, "notice", e.Value.ID, "failures", d.Failures, "error", sendErr}
	switch d.Status {
	case Pending:
		c.log.Warn("a notice was not delivered and will be tried again", about...)
	case Failed:
		c.log.Error("a notice was not delivered, and is given up", about...)
	}
	return d, nil
}

func (d *Delivery) record(now time.Time, err error, forever bool) {
	attempt := Attempt{At: now}
	if d.Status, d.NextAt = Delivered, (time.Time{}); err != nil {
		attempt.Error = fmt.Sprintf("%.300s", err)
		wait := waits[min(d.Failures, len(waits)-1)]
		switch d.Failures++; {
		case forever:
			d.Status, d.NextAt = Pending, now.Add(min(wait, maxOrderedWait))
		case d.Failures > len(waits) || errors.Is(err, errRefused):
			d.Status = Failed
		default:
			d.Status, d.NextAt = Pending, now.Add(wait)
		}
	}
	d.Attempts = append(d.Attempts[max(0, len(d.Attempts)+1-keptAttempts):], attempt)
}
