package relay_test

import (
	"context"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestShutdownClosesIdleConnectionsAndWaitsForTheRest(t *testing.T) {
	s := play(t, plainGet)
	s.answer()
	idle := s.client
	s.client = s.dial(t).send(plainGet)
	s.api.head()
	tunnelled, tunnelEnd := s.dial(t).send(upgrade), s.origin.accept()
	tunnelEnd.head()
	tunnelEnd.send(switching)
	tunnelled.head()

	done := s.shutDown(t.Context())
	Equal(t, "the idle connection gets", idle.rest(), "")
	s.api.send(okReply)
	Contains(t, s.client.rest(), "Connection: close\r\n\r\nok")
	s.client.hangUp()
	tunnelled.send("still here")
	tunnelEnd.expect("still here")
	Equal(t, "shutdowns finished", len(done), 0)
	tunnelled.hangUp()
	Check(t, receive(t, done))
}

func TestShutdownOutOfTimeEndsEveryHandler(t *testing.T) {
	for name, c := range map[string]struct{ request, sent string }{
		"awaiting the head": {plainGet, ""},
		"uploading":         {chunkedPost, ""},
		"streaming":         {plainGet, chunked},
		"tunnelling":        {upgrade, switching},
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, c.request)
			if s.api.send(c.sent); c.sent != "" {
				s.client.head()
			}
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			Fails(t, receive(t, s.shutDown(ctx)), "canceled")
			Equal(t, "handlers returned", len(s.outcomes), 1)
			Equal(t, "the upstream hears", s.api.rest(), "")
		})
	}
}
