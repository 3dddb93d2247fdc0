package main

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A sampleAPI is the nginx behind every system. Its count of requests is the
// truth: wrk's leaves out those in flight when it stops.
type sampleAPI struct {
	addr        string
	statusReads int64
}

func (r *rig) startAPI() (*sampleAPI, error) {
	var settings nginxSettings
	if r.replyBytes > 0 {
		settings.ReplyFile = filepath.Join(r.dir, "reply")
		if err := os.WriteFile(settings.ReplyFile, bytes.Repeat([]byte("x"), r.replyBytes), 0o600); err != nil {
			return nil, err
		}
	}
	_, addr, err := r.launch(r.loadCPU, nginx("api.conf", settings))
	return &sampleAPI{addr: addr}, err
}

func (a *sampleAPI) served(ctx context.Context) (int64, error) {
	status, err := call{method: http.MethodGet, url: "http://" + a.addr + "/status"}.succeed(ctx)
	if err != nil {
		return 0, err
	}
	a.statusReads++
	requests, err := parseStubStatus(string(status))
	return requests - a.statusReads, err
}

func parseStubStatus(status string) (requests int64, err error) {
	_, counters, _ := strings.Cut(status, "accepts handled requests")
	fields := strings.Fields(counters)
	if len(fields) < 3 {
		return 0, fmt.Errorf("no request count in nginx's status %q", status)
	}
	return strconv.ParseInt(fields[2], 10, 64)
}
