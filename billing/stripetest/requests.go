package stripetest

import (
	"net/http"
	"net/url"
	"slices"
	"sync"
)

// requestMemory bounds the log of a demo that runs for days.
const requestMemory = 200_000

// A Request is an API call that came with the right key.
type Request struct {
	Method, Path string
	Form         url.Values // query and body together
}

type requestLog struct {
	mu  sync.Mutex
	all []Request
}

func (l *requestLog) record(r *http.Request) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.all = append(l.all, Request{r.Method, r.URL.Path, r.Form})
	l.all = l.all[max(0, len(l.all)-requestMemory):]
}

// Requests lists the latest 200,000 API calls in order. The Go-side controls are not among them.
func (s *Server) Requests() []Request {
	s.requests.mu.Lock()
	defer s.requests.mu.Unlock()
	return slices.Clone(s.requests.all)
}
