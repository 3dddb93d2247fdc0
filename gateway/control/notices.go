package control

import (
	"context"
	"net/http"

	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
)

type noticesInput struct {
	Org  string `path:"org"`
	Held string `query:"held" maxLength:"64" doc:"A meter: lists the releases of its held work in place of the other notices."`
	input.Paging
}

func (s *server) addNoticeRoutes() {
	register(s, operation{
		id: "list-notices", pattern: "GET /v1/orgs/{org}/notices", needs: seeBilling, summary: "List an org's notices with their deliveries, newest first",
	}, s.listNotices)
	register(s, operation{
		id: "retry-notice", pattern: "POST /v1/orgs/{org}/notices/{id}/retry", needs: support, status: http.StatusAccepted,
		summary: "Try a notice's failed and pending deliveries now",
	}, s.retryNotice)
}

func (s *server) listNotices(ctx context.Context, in *noticesInput) (*reply[page[notice.Notice]], error) {
	return pageOf(s.Notifier.List(ctx, in.Org, in.Held, in.Cursor, in.Limit))
}

func (s *server) retryNotice(ctx context.Context, in *struct {
	Org string `path:"org"`
	ID  string `path:"id" maxLength:"64"`
}) (*reply[notice.Notice], error) {
	retried, err := s.Notifier.Retry(ctx, in.Org, in.ID)
	return &reply[notice.Notice]{retried}, err
}
