package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/node"
)

// secrets never come from flags, which other users can read in a process list.
type secrets struct {
	adminToken    string
	stripeKey     string
	webhookSecret string
	stripeSecrets []string // of the webhook endpoint
	smtpPassword  string
}

func readSecrets() (s secrets, err error) {
	if s.adminToken, err = readSecret("TOLLGATE_ADMIN_TOKEN"); err != nil {
		return s, err
	}
	if s.smtpPassword, err = readSecret("TOLLGATE_SMTP_PASSWORD"); err != nil {
		return s, err
	}
	if s.webhookSecret, err = readSecret("TOLLGATE_WEBHOOK_SECRET"); err != nil {
		return s, err
	}
	if s.stripeSecrets, err = readStripeSecrets(); err != nil {
		return s, err
	}
	s.stripeKey, err = readSecret("STRIPE_SECRET_KEY")
	return s, err
}

// readStripeSecrets takes several, since two overlap while one replaces the other.
func readStripeSecrets() ([]string, error) {
	value, err := readSecret("STRIPE_WEBHOOK_SECRET")
	return strings.Fields(strings.ReplaceAll(value, ",", " ")), err
}

func readSecret(name string) (string, error) {
	value, path := strings.TrimSpace(os.Getenv(name)), os.Getenv(name+"_FILE")
	switch {
	case path == "":
		return value, nil
	case value != "":
		return "", fmt.Errorf("%s and %[1]s_FILE are both set; keep one", name)
	}
	value, err := node.ReadSecretFile(path)
	if err != nil {
		return "", fmt.Errorf("%s_FILE: %w", name, err)
	}
	return value, nil
}
