package testbed

import (
	"os"
	"testing"
)

// stripeMockVariable holds the path of the program, which `make test` installs.
const stripeMockVariable = "TOLLGATE_TEST_STRIPE_MOCK"

var sharedStripeMock = &sharedServer{scheme: "http", start: startStripeMock}

// HasStripeMock reports whether this run checks calls against stripe-mock.
func HasStripeMock() bool { return os.Getenv(stripeMockVariable) != "" }

// StripeMock returns the URL of Stripe's own validator, on loopback.
func StripeMock(t testing.TB) string {
	t.Helper()
	return sharedStripeMock.base(t).String()
}

func startStripeMock(dir, cpu string) (*Process, string, error) {
	addr, _, err := FreeAddr()
	if err != nil {
		return nil, "", err
	}
	// Without an address of its own, HTTPS would listen on every interface.
	p, err := Start(Command{Args: []string{os.Getenv(stripeMockVariable), "-http-addr", addr, "-https-addr", "127.0.0.1:0"}, Dir: dir, Addr: addr, CPU: cpu})
	return p, addr, err
}
