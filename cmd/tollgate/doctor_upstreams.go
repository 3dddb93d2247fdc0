package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func (d *doctor) checkUpstreams(ctx context.Context, e *exam) {
	if d.catalog == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	var probes sync.WaitGroup
	faults := make([][]error, len(d.catalog.Upstreams))
	for i, upstream := range d.catalog.Upstreams {
		faults[i] = make([]error, len(upstream.URLs))
		for j, address := range upstream.URLs {
			probes.Go(func() { faults[i][j] = probe(ctx, upstream, address) })
		}
	}
	probes.Wait()
	for i, upstream := range d.catalog.Upstreams {
		status := failure
		if slices.Contains(faults[i], nil) {
			status = warning // the others take its share
		}
		for j, address := range upstream.URLs {
			switch err := faults[i][j]; {
			case err != nil:
				e.note(status, "%s at %s: %v", upstream.Name, address, err)
			case upstream.Health != nil:
				e.note(sound, "%s at %s passes its health check", upstream.Name, address)
			default:
				e.note(sound, "%s at %s takes connections", upstream.Name, address)
			}
		}
	}
}

// probe sends no request but the catalog's own health check.
func probe(ctx context.Context, upstream *catalog.Upstream, address *url.URL) (err error) {
	secure := &tls.Config{RootCAs: upstream.RootCAs, MinVersion: tls.VersionTLS12}
	if upstream.Health != nil {
		err = getHealth(ctx, address.String()+upstream.Health.Path, secure)
	} else {
		err = connect(ctx, address, secure)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return fmt.Errorf("%w; mend its certificate, or name the issuer in the upstream's ca_file", err)
	}
	return mended(err, "start the API, or mend the upstream's urls")
}

func connect(ctx context.Context, address *url.URL, secure *tls.Config) error {
	dial, port := new(net.Dialer).DialContext, "80"
	if address.Scheme == "https" {
		dial, port = (&tls.Dialer{Config: secure}).DialContext, "443"
	}
	conn, err := dial(ctx, "tcp", net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), port)))
	if err == nil {
		_ = conn.Close() // it has been reached
	}
	return err
}

func getHealth(ctx context.Context, address string, secure *tls.Config) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, http.NoBody)
	if err != nil {
		return err
	}
	request.Header.Set("User-Agent", "tollgate-health")
	response, err := (&http.Transport{TLSClientConfig: secure, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("GET %s answers %d; mend the API, or the upstream's health.path", request.URL.Path, response.StatusCode)
	}
	return nil
}
