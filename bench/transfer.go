package main

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
)

// A transfer is one large body. A proxy may stream one framing and buffer the
// other, so both are tried.
type transfer struct {
	upload, chunked bool
	bytes           int64
}

func (t transfer) String() string {
	direction, framing := "download", "Content-Length"
	if t.upload {
		direction = "upload"
	}
	if t.chunked {
		framing = "chunked"
	}
	return fmt.Sprintf("%d MiB %s (%s)", t.bytes/mebibyte, direction, framing)
}

// transferTurn makes each kind of transfer through one node, and reads its peak after the last.
func (r *rig) transferTurn(ctx context.Context) (turn, error) {
	transfers, upstream := map[string]transfer{}, http.NewServeMux()
	for i, t := range []transfer{{upload: true}, {upload: true, chunked: true}, {}, {chunked: true}} {
		t.bytes = r.streamBytes
		path := fmt.Sprint(loadPath, "/", i)
		transfers[path] = t
		upstream.Handle(path, t)
	}
	g, err := r.startTollgate(ctx, r.serve(upstream))
	if err != nil {
		return nil, err
	}
	for path, t := range transfers {
		if err := t.send(ctx, "http://"+g.addr+path, g.keys[0]); err != nil {
			return nil, fmt.Errorf("%s: %w", t, err)
		}
	}
	rss, err := peakRSS(g.pid)
	if err != nil {
		return nil, err
	}
	t := turn{{figure{"MiB in each", 0}, float64(r.streamBytes / mebibyte)}, {peakMemory, float64(rss) / mebibyte}}
	return t, g.checkCounts(ctx, exactly(len(transfers)), int64(len(transfers)))
}

// body is the same each time, and neither repeats nor compresses.
func (t transfer) body() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), t.bytes) }

func fingerprint(body io.Reader) (string, error) {
	sum := crc32.NewIEEE()
	n, err := io.Copy(sum, body)
	return fmt.Sprintf("%d bytes with CRC %08x", n, sum.Sum32()), err
}

// ServeHTTP is the upstream. It answers an upload with the fingerprint of what came.
func (t transfer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if t.upload {
		received, err := fingerprint(r.Body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		fmt.Fprint(w, received)
		return
	}
	if !t.chunked {
		w.Header().Set("Content-Length", strconv.FormatInt(t.bytes, 10))
	}
	_, _ = io.Copy(w, t.body()) // the client finds a short body
}

// send makes the transfer, and fails unless every byte arrived.
func (t transfer) send(ctx context.Context, url, key string) error {
	want, err := fingerprint(t.body())
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Bearer "+key)
	if t.upload {
		req.Method, req.Body, req.ContentLength = http.MethodPost, io.NopCloser(t.body()), t.bytes
		if t.chunked {
			req.ContentLength = -1
		}
	}
	resp, err := loopback.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	got, err := t.received(resp)
	if err == nil && got != want {
		err = fmt.Errorf("sent %s, but %s arrived", want, got)
	}
	return err
}

func (t transfer) received(resp *http.Response) (string, error) {
	if resp.StatusCode == http.StatusOK && !t.upload {
		return fingerprint(resp.Body)
	}
	var text strings.Builder
	_, err := io.Copy(&text, io.LimitReader(resp.Body, 4096))
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("status %d: %s", resp.StatusCode, &text)
	}
	return text.String(), err
}
