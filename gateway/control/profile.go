package control

import (
	"context"
	"net/http"
	"net/http/pprof"
	"reflect"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

// profileInput leaves out pprof's page of the command line, on which a store's
// URL may carry a password. pprof reads the query itself.
type profileInput struct {
	Profile string `path:"profile" enum:"profile,trace,allocs,block,goroutine,heap,mutex,threadcreate" doc:"profile is that of the CPU."`
	Seconds int    `query:"seconds" minimum:"1" doc:"How long to record."`
	Debug   int    `query:"debug" doc:"1 or 2 gives text."`
	GC      int    `query:"gc" doc:"1 collects garbage before a heap profile."`
}

func (s *server) addProfileRoute() {
	const path = "/debug/pprof/{profile}"
	register(s, operation{
		id: "get-profile", pattern: "GET " + path, needs: operate, summary: "Take one of Go's profiles of this node",
		gives: formats{"application/octet-stream": anyText, textType: anyText},
	}, takeProfile)
	for _, status := range []string{"400", "500"} {
		s.api.OpenAPI().Paths[path].Get.Responses[status] = &huma.Response{
			Description: "A problem, or Go's own refusal as text, as when a CPU profile is already being taken.",
			Content:     s.contentOf(formats{problem.MediaType: reflect.TypeFor[problem.Problem](), textType: anyText}),
		}
	}
}

func takeProfile(_ context.Context, in *profileInput) (*huma.StreamResponse, error) {
	switch in.Profile {
	case "profile":
		return handOver(http.HandlerFunc(pprof.Profile)), nil
	case "trace":
		return handOver(http.HandlerFunc(pprof.Trace)), nil
	default:
		return handOver(pprof.Handler(in.Profile)), nil
	}
}
