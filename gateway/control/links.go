package control

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/gateway/internal/console"
)

const (
	signInLinkLife = 10 * time.Minute
	pageLinkLife   = 30 * time.Minute
)

type newPageLink struct {
	input.LinkTerms
	ReturnURL string `json:"return_url,omitempty" maxLength:"500" doc:"Where the page's Back link leads."`
}

type link struct {
	URL       string    `json:"url" doc:"Whoever has it can use it until it expires, or the token that asked for it ends."`
	ExpiresAt time.Time `json:"expires_at"`
}

func (s *server) addLinkRoutes() {
	register(s, operation{
		id: "create-console-link", pattern: "POST /v1/console_links", needs: operate, status: http.StatusCreated,
		summary: "Make a link that signs in to the console as this token",
	}, s.consoleLink)
	register(s, operation{
		id: "create-page-link", pattern: "POST /v1/orgs/{org}/page_links", needs: changeOrg, status: http.StatusCreated,
		summary: "Make a link to an org's own page, for the member whose role the call gives",
	}, s.pageLink)
}

func (s *server) consoleLink(ctx context.Context, in *struct{ Body *input.LinkTerms }) (*reply[link], error) {
	return s.link(ctx, forSignIn, pass{}, console.SignInPath, orEmpty(in.Body), signInLinkLife)
}

func (s *server) pageLink(ctx context.Context, in *orgCall[*newPageLink]) (*reply[link], error) {
	role, wanted := callerOf(ctx).role, orEmpty(in.Body)
	if _, ok := webAddress(wanted.ReturnURL); wanted.ReturnURL != "" && !ok {
		return nil, badField("return_url", "write a whole http or https address")
	}
	if _, err := s.Engine.Account(ctx, in.Org); err != nil {
		return nil, err
	}
	if role == "" {
		return nil, badField(roleHeader, "send the role of the member that the link is for, such as owner")
	}
	return s.link(ctx, forMember, pass{Org: in.Org, Role: role, ReturnURL: wanted.ReturnURL}, console.CustomerPath, wanted.LinkTerms, pageLinkLife)
}

func (s *server) link(ctx context.Context, use purpose, p pass, path string, terms input.LinkTerms, life time.Duration) (*reply[link], error) {
	base := strings.TrimSuffix(terms.BaseURL, "/")
	if u, ok := webAddress(base); base != "" && (!ok || u.Path != "" || strings.ContainsAny(base, "?#")) {
		return nil, badField("base_url", "write a scheme and a host with no path, such as https://api.example.com")
	}
	expires := s.Now().Add(cmp.Or(time.Duration(terms.ExpiresIn)*time.Second, life)).UTC().Truncate(time.Second)
	p.Token, p.Expires = callerOf(ctx).token, expires.Unix()
	signed, err := s.signPass(ctx, use, p)
	return &reply[link]{link{base + path + signed, expires}}, err
}

func webAddress(text string) (*url.URL, bool) {
	u, err := url.Parse(text)
	return u, err == nil && u.Host != "" && u.User == nil && (u.Scheme == "http" || u.Scheme == "https")
}
