package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// An Authority is a private CA, and a certificate from it for 127.0.0.1 that
// servers and clients may both show.
type Authority struct {
	CA, Cert, Key string // PEM files
	Config        *tls.Config
}

// NewAuthority makes one that lasts until the test ends.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	dir := t.TempDir()
	save := func(name, kind string, der []byte) string {
		path := filepath.Join(dir, name)
		Check(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	newKey := func() *ecdsa.PrivateKey { return Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t) }
	caKey, key, until := newKey(), newKey(), time.Now().Add(24*time.Hour)
	ca := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: until,
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	ca = Must(x509.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey))(t)))(t)
	leaf := &x509.Certificate{Subject: pkix.Name{CommonName: "loopback"}, NotBefore: ca.NotBefore, NotAfter: until,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	a := &Authority{
		CA:   save("ca.pem", "CERTIFICATE", ca.Raw),
		Cert: save("cert.pem", "CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, leaf, ca, key.Public(), caKey))(t)),
		Key:  save("key.pem", "PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(key))(t)),
	}
	a.Config = &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{Must(tls.LoadX509KeyPair(a.Cert, a.Key))(t)}}
	a.Config.RootCAs.AddCert(ca)
	return a
}

// Options are what a store's URL needs to trust the authority and show the certificate.
func (a *Authority) Options() url.Values {
	return url.Values{"tls_ca": {a.CA}, "tls_cert": {a.Cert}, "tls_key": {a.Key}}
}
