package control

import (
	"net/http"
	"net/http/pprof"
)

// serveProfile gives operators Go's profiles. It leaves out pprof's page of the
// command line, on which a store's URL may carry a password.
func serveProfile(w http.ResponseWriter, r *http.Request) {
	if refusal := callerOf(r.Context()).refusal(operate); refusal != nil {
		writeProblem(w, refusal)
		return
	}
	switch name := r.PathValue("profile"); name {
	case "profile":
		pprof.Profile(w, r)
	case "trace":
		pprof.Trace(w, r)
	default:
		pprof.Handler(name).ServeHTTP(w, r)
	}
}
