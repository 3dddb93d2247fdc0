package account

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

const (
	keyPrefix = "tg_"
	// KeyLength is that of every secret.
	KeyLength = len(keyPrefix) + 26 // 130 random bits, so a fast hash is enough
	// maxKeys bounds an account's live keys, and separately the dead ones that
	// it remembers.
	maxKeys = 100
)

// A Key is what is kept of an API key, which is not enough to use it.
type Key struct {
	ID        string    `json:"id"`
	Name      string    `json:"name,omitempty"`
	Hash      string    `json:"hash"`
	Last4     string    `json:"last4"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// Live reports whether the key is accepted at a time.
func (k *Key) Live(now time.Time) bool {
	return k.RevokedAt.IsZero() && (k.ExpiresAt.IsZero() || now.Before(k.ExpiresAt))
}

// LooksLikeKey tells Tollgate's keys from credentials meant for an upstream.
func LooksLikeKey(value []byte) bool {
	return len(value) >= len(keyPrefix) && string(value[:len(keyPrefix)]) == keyPrefix
}

// A KeyHash is the SHA-256 of a key's secret.
type KeyHash [sha256.Size]byte

func (h KeyHash) String() string { return hex.EncodeToString(h[:]) }

// HashOf decodes a key's hash.
func HashOf(k *Key) (h KeyHash) {
	_, _ = hex.Decode(h[:], []byte(k.Hash[:min(len(k.Hash), 2*len(h))])) // a broken hash matches no key
	return h
}

func newKey(name string, now, expires time.Time) (key Key, secret string) {
	secret = keyPrefix + strings.ToLower(rand.Text()[:KeyLength-len(keyPrefix)])
	return Key{
		ID:        "key_" + strings.ToLower(rand.Text()[:12]),
		Name:      name,
		Hash:      KeyHash(sha256.Sum256([]byte(secret))).String(),
		Last4:     secret[len(secret)-4:],
		CreatedAt: now,
		ExpiresAt: expires.UTC(),
	}, secret
}

func (a *Account) key(id string) *Key {
	if i := slices.IndexFunc(a.Keys, func(k Key) bool { return k.ID == id }); i >= 0 {
		return &a.Keys[i]
	}
	return nil
}

// CreateKey gives an org a new key. The secret is not kept. A zero expires
// means never.
func (as *Accounts) CreateKey(ctx context.Context, by Origin, org, name string, expires time.Time) (key Key, secret string, err error) {
	now := as.Now().UTC()
	if !expires.IsZero() && (!expires.After(now) || expires.UTC().Year() > 9999) {
		return Key{}, "", &FieldError{"expires_at", "use a time in the future, or leave it out for a key that does not expire"}
	}
	if _, err := as.Get(ctx, org); err != nil {
		return Key{}, "", err
	}
	key, secret = newKey(name, now, expires)
	if err := as.index(ctx, docstore.Ref{Kind: KindKey, ID: key.Hash}, org); err != nil {
		return Key{}, "", err
	}
	_, err = as.Change(ctx, by, org, "key.create", func(a *Draft) error {
		dead := 0
		for i := len(a.Keys) - 1; i >= 0; i-- {
			if a.Keys[i].Live(now) {
				continue
			}
			if dead == maxKeys {
				a.Keys = slices.Delete(a.Keys, i, i+1)
			} else {
				dead++
			}
		}
		if len(a.Keys)-dead >= maxKeys {
			return &FieldError{"org", fmt.Sprintf("it has %d live keys, the most allowed; revoke one first", maxKeys)}
		}
		a.Keys = append(a.Keys, key)
		return nil
	})
	if err != nil {
		return Key{}, "", err
	}
	return key, secret, nil
}

// RevokeKey ends a key for good. Revoking it again changes nothing.
func (as *Accounts) RevokeKey(ctx context.Context, by Origin, org, id string) error {
	_, err := as.Change(ctx, by, org, "key.revoke", func(a *Draft) error {
		key := a.key(id)
		if key == nil {
			return ErrUnknownKey
		}
		if key.RevokedAt.IsZero() {
			key.RevokedAt = as.Now().UTC()
		}
		return nil
	})
	return err
}
