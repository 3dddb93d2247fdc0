package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestATransferIsVerified(t *testing.T) {
	for _, whole := range []transfer{{upload: true}, {upload: true, chunked: true}, {}, {chunked: true}} {
		whole.bytes = mebibyte
		upstream := httptest.NewServer(whole)
		t.Cleanup(upstream.Close)
		Check(t, whole.send(t.Context(), upstream.URL, "key"))

		lossy := httptest.NewServer(loseLastByte(whole))
		t.Cleanup(lossy.Close)
		Fails(t, whole.send(t.Context(), lossy.URL, "key"), "sent 1048576 bytes", "but 1048575 bytes")
	}
}

func loseLastByte(t transfer) http.HandlerFunc {
	t.bytes--
	return func(w http.ResponseWriter, r *http.Request) {
		r.Body = io.NopCloser(io.LimitReader(r.Body, t.bytes))
		t.ServeHTTP(w, r)
	}
}
