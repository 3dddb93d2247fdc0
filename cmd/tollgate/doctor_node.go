package main

import (
	"context"
	"encoding/json"
	"net/http"
)

// checkNode asks the node that has the data directory, which knows of writes that have failed.
func (d *doctor) checkNode(ctx context.Context, e *exam) {
	if !d.flags.where().DataDir.InUse() {
		return
	}
	var readiness struct {
		Status string
		Causes []string
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := getJSON(ctx, "http://"+d.flags.AdminListen+"/readyz", &readiness); err != nil {
		e.note(warning, "a node has the data directory, and was not asked whether it is ready: %v; give its --admin-listen", err)
		return
	}
	for _, cause := range readiness.Causes {
		e.note(failure, "it is %s, because %s; its log has more", readiness.Status, cause)
	}
	switch {
	case readiness.Status == "ready":
		e.note(sound, "it is running, and ready")
	case len(readiness.Causes) == 0:
		e.note(warning, "it is running, and %s; see its log", readiness.Status)
	}
}

func getJSON(ctx context.Context, url string, into any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	reply, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request) // through no proxy
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	return json.NewDecoder(reply.Body).Decode(into)
}
