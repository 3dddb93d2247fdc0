package relay

import (
	"errors"
	"io"
)

// ErrBodyTooLarge is a request's body past the limit of [Exchange.ReadBody].
var ErrBodyTooLarge = errors.New("the request's body is too large")

// BodyLength is the length that the request declares, or at most 0 if it declares none.
func (x *Exchange) BodyLength() int64 { return x.request.Length }

// ReadBody reads the whole body of a request that the gateway answers itself.
// The caller may keep it.
func (x *Exchange) ReadBody(limit int64) ([]byte, error) {
	if !x.hasBody() {
		return nil, nil
	}
	if x.request.Length > limit {
		return nil, ErrBodyTooLarge
	}
	x.upload.touched = true
	var (
		body []byte
		err  error
	)
	kept := x.client.readAsHead(func() { body, err = io.ReadAll(io.LimitReader(x.upload.source, limit+1)) })
	switch size := int64(len(body)); {
	case size > limit:
		return nil, ErrBodyTooLarge
	case err != nil || !kept || size < x.request.Length:
		return nil, ErrClientBody
	}
	x.upload.complete.Store(true)
	return body, nil
}
