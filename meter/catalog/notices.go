package catalog

import "net/url"

// Notices says who is told of what.
type Notices struct {
	Webhook    *url.URL // nil for none
	Thresholds []Threshold
}

// A Threshold is a share of a limit at which an org is warned.
type Threshold struct {
	Percent int64
}

func (r *reader) readNotices(v value) Notices {
	v.called("notices").fields()
	return Notices{}
}
