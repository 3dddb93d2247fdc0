package catalog

import (
	"crypto/x509"
	"errors"
	"io/fs"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

const (
	defaultTimeout       = 30 * time.Second
	defaultIdleTimeout   = 10 * time.Minute
	defaultFinishTimeout = 5 * time.Minute
	defaultHealthEvery   = 5 * time.Second
	maxCAFileBytes       = 4 << 20
)

var pathsWords = []string{"loose", "exact"}

func (r *reader) readUpstreams(v value) []*Upstream {
	entries, ok := v.entries(`write a mapping, such as api: {urls: ["http://127.0.0.1:9000"]}`)
	r.upstreams.partial = !ok
	var upstreams []*Upstream
	for _, e := range entries {
		f := e.called(named("upstream", e.key)).fields(upstreamKeys)
		u := &Upstream{
			Name:          e.key,
			URLs:          readURLs(f),
			Timeout:       f.get("timeout").durationOr(defaultTimeout, time.Millisecond),
			IdleTimeout:   f.get("idle_timeout").durationOr(defaultIdleTimeout, time.Millisecond),
			FinishTimeout: f.get("finish_timeout").durationOr(defaultFinishTimeout, time.Millisecond),
			ExactPaths:    keyword(f.get("paths"), "loose", pathsWords) == "exact",
			PreserveHost:  f.get("preserve_host").flag(),
			RootCAs:       r.readRootCAs(f.get("ca_file")),
			Health:        readHealth(f.get("health")),
		}
		r.upstreams.add(e, u.Name, u)
		upstreams = append(upstreams, u)
	}
	return upstreams
}

func readURLs(f fields) []*url.URL {
	const mend = `list at least one, such as urls: ["http://127.0.0.1:9000"]`
	list := f.need("urls", mend)
	items := list.items()
	if list.readable() && len(items) == 0 {
		list.fail(mend, "%s is empty", list)
	}
	var urls []*url.URL
	for _, item := range items {
		if u := readURL(item); u != nil {
			urls = append(urls, u)
		}
	}
	return urls
}

func readURL(v value) *url.URL {
	text, ok := v.text()
	if !ok {
		return nil
	}
	u, err := url.Parse(text)
	switch {
	case strings.Contains(text, "@"):
		// The URL is not repeated, since messages reach logs.
		v.fail("remove the part before the @", "a URL of %s holds a user name or password", v.owner)
	case strings.ContainsAny(text, "?#"):
		v.fail("end it after the host and port", "a URL of %s has a query or fragment", v.owner)
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		v.fail("write http://HOST:PORT or https://HOST", "%s has %.80q, which is not an http or https URL", v.owner, text)
	case !validPort(u.Port()):
		v.fail("use a port from 1 to 65535", "URL %.80q of %s has a port that is out of range", text, v.owner)
	case u.Path != "" && u.Path != "/":
		v.fail("end it after the host and port, since a request keeps its own path", "URL %.80q of %s has a path", text, v.owner)
	default:
		return &url.URL{Scheme: u.Scheme, Host: u.Host}
	}
	return nil
}

func validPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return text == "" || err == nil && port > 0
}

func (r *reader) readRootCAs(v value) *x509.CertPool {
	path, ok := v.text()
	if !ok {
		return nil
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(r.folder, path)
	}
	pem, err := readAtMost(path, maxCAFileBytes)
	if err != nil {
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			err = cause.Err
		}
		v.fail("give a path that is absolute or relative to the catalog's folder", "%s, %q, cannot be read: %v", v, path, err)
		return nil
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(strings.TrimPrefix(string(pem), "\ufeff"))) {
		v.fail("use a PEM file, with a BEGIN CERTIFICATE line", "%s, %q, holds no certificate", v, path)
	}
	return pool
}

func readHealth(v value) *HealthCheck {
	if !v.given() || v.is(yamltree.Null) {
		return nil
	}
	const mend = `write a path that starts with "/", such as path: /healthz`
	f := v.fields(healthKeys)
	path, ok := f.need("path", mend).text()
	if _, err := url.ParseRequestURI(path); ok && (err != nil || path[0] != '/' || strings.Contains(path, " ")) {
		f.get("path").fail(mend, "%s is %.80q", f.get("path"), path)
	}
	return &HealthCheck{Path: path, Every: f.get("every").durationOr(defaultHealthEvery, time.Millisecond)}
}
