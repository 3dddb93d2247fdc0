package node

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
)

// ReadSecretFile reads a file that holds one secret, such as the admin token.
func ReadSecretFile(path string) (string, error) {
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
	token, err := ReadSecretFile(path)
	if !errors.Is(err, os.ErrNotExist) {
		return token, err
	}
	token = rand.Text()
	return token, writeWhole(path, token+"\n")
}
