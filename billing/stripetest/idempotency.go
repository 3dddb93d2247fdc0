package stripetest

import (
	"fmt"
	"net/http"
	"sync"
	"time"
)

const (
	idempotencyMemory     = 24 * time.Hour
	longestIdempotencyKey = 255
)

type idempotencyKeys struct {
	mu   sync.Mutex
	uses map[string]keyUse
}

type keyUse struct {
	request string // path and parameters
	at      time.Time
	answer  *reply // nil while the first call runs
}

// once runs a POST unless its key has an answer already, be that a 500.
func (k *idempotencyKeys) once(r *http.Request, now time.Time, run func() reply) reply {
	key := r.Header.Get("Idempotency-Key")
	if r.Method != http.MethodPost || key == "" {
		return run()
	}
	if len(key) > longestIdempotencyKey {
		return invalidRequest("An idempotency key may have at most %d characters.", longestIdempotencyKey)
	}
	use := keyUse{request: r.URL.Path + "?" + r.Form.Encode(), at: now}
	if earlier, taken := k.claim(key, use); taken {
		return earlier.answerRepeat(key, use.request)
	}
	answer := run()
	k.mu.Lock()
	defer k.mu.Unlock()
	if answer.unstarted {
		delete(k.uses, key)
	} else {
		use.answer = &answer
		k.uses[key] = use
	}
	return answer
}

func (k *idempotencyKeys) claim(key string, use keyUse) (earlier keyUse, taken bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if earlier, known := k.uses[key]; known && use.at.Sub(earlier.at) < idempotencyMemory {
		return earlier, true
	}
	if k.uses == nil {
		k.uses = map[string]keyUse{}
	}
	k.uses[key] = use
	return keyUse{}, false
}

func (u keyUse) answerRepeat(key, request string) reply {
	if request != u.request {
		return apiError{Type: typeIdempotency, Message: fmt.Sprintf(
			"Keys for idempotent requests can only be used with the same parameters they were first used with. Try using a key other than '%s'.", key,
		)}.refusal(http.StatusBadRequest)
	}
	if u.answer == nil {
		return apiError{
			Type: typeInvalidRequest, Code: "idempotency_key_in_use",
			Message: "There is currently another in-progress request using this idempotency key.",
		}.refusal(http.StatusConflict)
	}
	answer := *u.answer
	answer.replayed = true
	return answer
}
