package control

import (
	"context"

	"github.com/tollgate-gw/tollgate/gateway"
)

type explanationInput struct {
	Org    string `path:"org"`
	Method string `query:"method" default:"GET" maxLength:"32" pattern:"^[A-Z][A-Z_-]*$"`
	Path   string `query:"path" required:"true" maxLength:"8192" pattern:"^/[!-~]*$" patternDescription:"a path that starts with /, percent-encoded" doc:"As the client would send it. Of a query, only _method matters."`
	Host   string `query:"host" maxLength:"261" doc:"For routes that name a host."`
}

func (s *server) addExplanationRoutes() {
	register(s, operation{
		id: "explain-request", pattern: "GET /v1/orgs/{org}/explanation", needs: read,
		summary: "Say what would become of an org's request, and why, and change nothing",
	}, s.explainRequest)
}

func (s *server) explainRequest(ctx context.Context, in *explanationInput) (*reply[gateway.Explanation], error) {
	if _, err := s.Engine.Account(ctx, in.Org); err != nil { // a public route would not ask
		return nil, err
	}
	explanation, err := s.Explain(ctx, gateway.Question{Org: in.Org, Method: in.Method, Host: in.Host, Path: in.Path})
	return &reply[gateway.Explanation]{explanation}, err
}
