// Package storeurl reads what the URLs of Redis and ClickHouse have in common:
// several addresses, and the files for TLS. Its errors never quote the URL,
// since a password that is not percent-encoded can land in any part of it.
package storeurl

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
)

// A URL is scheme://user:password@host,host/path?options.
type URL struct {
	Scheme  string
	User    *url.Userinfo
	Hosts   []string // each may lack its port
	Path    string
	Options url.Values
}

var errUnreadable = errors.New("it cannot be read")

// Parse reads a URL that has one of the schemes.
func Parse(text string, schemes ...string) (*URL, error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	if !slices.Contains(schemes, scheme) {
		return nil, errors.New("it has no known scheme")
	}
	end := strings.IndexAny(rest+"/", "/?")
	start := strings.LastIndex(rest, "@") + 1
	if start > end || strings.Contains(rest, "#") {
		return nil, errUnreadable
	}
	parsed, err := url.Parse(scheme + "://" + rest[:start] + "host" + rest[end:])
	if err != nil {
		return nil, errUnreadable
	}
	u := &URL{Scheme: scheme, User: parsed.User, Hosts: strings.Split(rest[start:end], ","), Path: parsed.Path}
	if u.Options, err = url.ParseQuery(parsed.RawQuery); err != nil {
		return nil, errUnreadable
	}
	for option := range strings.SplitSeq(parsed.RawQuery, "&") {
		// The driver would name it as unknown, and it may be the end of the password.
		if option != "" && !strings.Contains(option, "=") && strings.Contains(parsed.RawQuery, "password=") {
			return nil, errUnreadable
		}
	}
	for _, host := range u.Hosts {
		if _, err := url.Parse("http://" + host); err != nil || (host == "" && scheme != "unix") {
			return nil, errUnreadable
		}
	}
	return u, nil
}

// Take removes an option that the driver does not know, and returns its value.
func (u *URL) Take(option string) string {
	defer u.Options.Del(option)
	return u.Options.Get(option)
}

// Addrs are the hosts, with the port given to those that have none.
func (u *URL) Addrs(port string) []string {
	addrs := slices.Clone(u.Hosts)
	for i, host := range addrs {
		if _, _, err := net.SplitHostPort(host); err != nil {
			addrs[i] = host + ":" + port
		}
	}
	return addrs
}

// ForDriver is the URL with its first host alone and the options that are left.
func (u *URL) ForDriver() string {
	return (&url.URL{Scheme: u.Scheme, User: u.User, Host: u.Hosts[0], Path: u.Path, RawQuery: u.Options.Encode()}).String()
}

// TLS is what a URL's tls_ options say.
type TLS struct{ ca, cert, key, serverName string }

// TakeTLS removes the tls_ options.
func (u *URL) TakeTLS() TLS {
	return TLS{u.Take("tls_ca"), u.Take("tls_cert"), u.Take("tls_key"), u.Take("tls_server_name")}
}

// Apply completes the driver's configuration, which is nil without TLS.
func (t TLS) Apply(config *tls.Config) error {
	if config == nil {
		if t != (TLS{}) {
			return errors.New("it has a tls_ option, but does not turn TLS on")
		}
		return nil
	}
	config.ServerName = t.serverName // if empty, each server is checked against its own address
	if t.ca != "" {
		pem, err := os.ReadFile(t.ca)
		if err != nil {
			return fmt.Errorf("tls_ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(strings.TrimPrefix(string(pem), "\ufeff"))) {
			return fmt.Errorf("tls_ca: %s holds no PEM certificate", t.ca)
		}
	}
	if t.cert == "" && t.key == "" {
		return nil
	}
	// Reading them for each connection picks up a renewed certificate.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		pair, err := tls.LoadX509KeyPair(t.cert, t.key)
		if err != nil {
			return nil, fmt.Errorf("tls_cert and tls_key: %w", err)
		}
		return &pair, nil
	}
	_, err := config.GetClientCertificate(nil)
	return err
}
