package main

import (
	"crypto/tls"
	"fmt"
	"sync/atomic"
)

// A certificate is the customer listener's, and can be replaced while serving.
// Without files it stands for plain HTTP.
type certificate struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]
}

func (c *certificate) read() (*tls.Certificate, error) {
	if c.certFile == "" {
		return nil, nil
	}
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return nil, fmt.Errorf("--tls-cert %s and --tls-key %s must be a PEM certificate and its key: %w", c.certFile, c.keyFile, err)
	}
	return &pair, nil
}

func (c *certificate) config() *tls.Config {
	if c.certFile == "" {
		return nil
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
	}
}
