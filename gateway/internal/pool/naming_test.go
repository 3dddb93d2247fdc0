package pool

import (
	"crypto/tls"
	"crypto/x509"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestHTTPSAddressIsDialledAndVerifiedByName(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	t.Cleanup(server.Close)
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	dial := func(name string) (*Conn, error) {
		a := newAddress(&url.URL{Scheme: "https", Host: name}, roots, DefaultLimits(time.Minute), NewLog(t).Logger)
		Equal(t, "endpoint", a.endpoint, name+":443")
		a.endpoint = server.Listener.Addr().String() // in place of DNS
		return a.dial(t.Context())
	}
	c := Must(dial("example.com"))(t)
	defer c.Socket.Drop()
	Equal(t, "SNI", c.ReadWriter.(*tls.Conn).ConnectionState().ServerName, "example.com")
	_, err := dial("other.test")
	Fails(t, err, "not other.test")
}
