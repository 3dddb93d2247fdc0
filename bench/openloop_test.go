package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// A closed loop would show one slow request here, and a median of nearly nothing.
func TestAStallCountsAgainstEveryRequestThatItHoldsUp(t *testing.T) {
	const stall = 200 * time.Millisecond
	stallOnce := sync.OnceFunc(func() { time.Sleep(stall) })
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		stallOnce()
		if r.Header.Get("Authorization") == "Bearer bad" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		fmt.Fprint(w, "reply")
	}))
	defer api.Close()
	loop := Must(newOpenLoop(api.Listener.Addr().String(), []string{"a", "b", "c", "bad"}, 1))(t)
	defer loop.Close()

	got := Must(loop.atRate(1000)(t.Context(), stall/2))(t)
	Equal(t, "requests and failures", []int64{got.Requests, got.BadStatus}, []int64{100, 25})
	Equal(t, "the median has most of the stall", got.P50Micros >= (stall*3/4).Microseconds(), true)
}

func TestAReplyCountsOnlyOnceItIsWhole(t *testing.T) {
	const reply = "HTTP/1.1 429 Too Many Requests\r\ncontent-length: 2\r\nA: b\r\n\r\n{}"
	for n := range len(reply) {
		Equal(t, reply[:n], Must(parseReply([]byte(reply[:n])))(t), 0)
	}
	Equal(t, "status", Must(parseReply([]byte(reply)))(t), 429)
	_, err := parseReply([]byte("HTTP/1.1 200 OK\r\n\r\n"))
	Fails(t, err, "no Content-Length")
}
