package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
)

const (
	noWebhookSecretWarning = "STRIPE_WEBHOOK_SECRET is not set, so webhooks are refused and a change in Stripe takes up to five minutes to arrive"
	ownTokenWarning        = "an admin token in a data directory opens that node alone; set the same TOLLGATE_ADMIN_TOKEN on every node of a fleet"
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
	value, err := readSecretFile(path)
	if err != nil {
		return "", fmt.Errorf("%s_FILE: %w", name, err)
	}
	return value, nil
}

func readSecretFile(path string) (string, error) {
	b, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	value := strings.TrimSpace(strings.TrimPrefix(string(b), "\ufeff"))
	if value == "" || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold the secret alone, on one line of plain ASCII or UTF-8 text", path)
	}
	return value, nil
}

// keptToken returns the admin token at path, after making one if there is none.
func keptToken(path string) (string, error) {
	token, err := readSecretFile(path)
	if !errors.Is(err, os.ErrNotExist) {
		return token, err
	}
	token = rand.Text()
	return token, writeWhole(path, token+"\n")
}
