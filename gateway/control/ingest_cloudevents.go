package control

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tollgate-gw/tollgate/meter"
)

const (
	structuredType = "application/cloudevents+json"
	batchType      = "application/cloudevents-batch+json"
	maxNameBytes   = 255
)

// A cloudEvent has the attributes that mean something here. Others are passed over.
type cloudEvent struct {
	_           struct{}                   `additionalProperties:"true"`
	SpecVersion string                     `json:"specversion" enum:"1.0"`
	Source      string                     `json:"source" minLength:"1" maxLength:"255"`
	ID          string                     `json:"id" minLength:"1" maxLength:"255" doc:"An event counts once for each source and id."`
	Subject     string                     `json:"subject" doc:"The org."`
	Type        string                     `json:"type" doc:"The meter, which is a counter."`
	Time        string                     `json:"time,omitempty" format:"date-time" doc:"When it happened; now by default."`
	Data        map[string]json.RawMessage `json:"data,omitempty" doc:"quantity is the amount, 1 by default; an event with 0 is left out. The other fields are metadata."`
	DataBase64  []byte                     `json:"data_base64,omitempty" doc:"The JSON of data, in place of it."`

	StrayQuantity json.RawMessage `json:"quantity,omitempty" hidden:"true"`
}

// readCloudEvents reads any of the three modes of the HTTP binding. Where the
// headers name none, the body's first character tells a batch from one event.
func readCloudEvents(header func(string) string, body []byte) (b batch, err error) {
	mediaType, _, _ := mime.ParseMediaType(header("Content-Type"))
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	var event cloudEvent
	switch binary := cmp.Or(header("Ce-Specversion"), header("Ce-Id")) != ""; {
	case binary && mediaType != structuredType && mediaType != batchType:
		err = b.add(&event, nil, event.readBinary(header, body))
	case bytes.HasPrefix(body, []byte("[")):
		err = b.readArray(body)
	case bytes.HasPrefix(body, []byte("{")):
		err = b.add(&event, body, json.Unmarshal(body, &event))
	default:
		err = badField("body", "send a CloudEvent as a JSON object, a batch as an array, or the attributes as ce- headers")
	}
	if err == nil {
		err = b.readAmbiguous()
	}
	return b, err
}

func (b *batch) readArray(body []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(body))
	_, _ = decoder.Token() // the bracket that the caller saw
	for data := map[string]json.RawMessage{}; decoder.More(); clear(data) {
		if len(b.occurrences) == maxBatchEvents {
			return tooLarge(fmt.Sprintf("%d events", maxBatchEvents))
		}
		event, start := cloudEvent{Data: data}, decoder.InputOffset()
		err := decoder.Decode(&event)
		if err := b.add(&event, bytes.TrimLeft(body[start:decoder.InputOffset()], ", \t\r\n"), err); err != nil {
			return err
		}
	}
	if _, err := decoder.Token(); err != nil || decoder.InputOffset() != int64(len(body)) {
		return badField("body", fmt.Sprintf("after %d events it does not end as one JSON array does", len(b.occurrences)))
	}
	return nil
}

func (c *cloudEvent) readBinary(header func(string) string, body []byte) error {
	for name, attribute := range map[string]*string{
		"specversion": &c.SpecVersion, "source": &c.Source, "id": &c.ID, "subject": &c.Subject, "type": &c.Type, "time": &c.Time,
	} {
		*attribute = header("Ce-" + name)
		if unquoted, err := strconv.Unquote(*attribute); err == nil && (*attribute)[0] == '"' {
			*attribute = unquoted
		}
		if decoded, err := url.PathUnescape(*attribute); err == nil { // some senders encode nothing
			*attribute = decoded
		}
	}
	c.StrayQuantity = []byte(header("Ce-Quantity"))
	return c.readData(body)
}

func (c *cloudEvent) readData(text []byte) error {
	if len(text) > 0 && (!utf8.Valid(text) || json.Unmarshal(text, &c.Data) != nil) {
		return &meter.FieldError{Field: "data", Reason: "use a JSON object"}
	}
	return nil
}

// add takes an event's JSON, and the error of reading it too, so that all are named alike.
func (b *batch) add(c *cloudEvent, text []byte, err error) error {
	if err == nil {
		var u meter.Occurrence
		if u, err = b.convert(c, text); err == nil {
			b.occurrences = append(b.occurrences, u)
			return nil
		}
	}
	bad := meter.FieldError{Reason: "it is not valid JSON: " + err.Error()}
	if field, ok := errors.AsType[*meter.FieldError](err); ok {
		bad = *field
	} else if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if bad = (meter.FieldError{Field: wrong.Field, Reason: "use a string"}); wrong.Field == "" || wrong.Field == "data" {
			bad.Reason = "use a JSON object"
		}
	} else if errors.Is(err, io.ErrUnexpectedEOF) {
		bad.Reason = "the body ends in the middle of it"
	}
	return &meter.OccurrenceError{Index: len(b.occurrences), FieldError: bad}
}

func (b *batch) convert(c *cloudEvent, text []byte) (u meter.Occurrence, err error) {
	u = meter.Occurrence{Source: c.Source, ID: c.ID, Org: c.Subject, Meter: c.Type}
	if c.SpecVersion != "1.0" {
		return u, &meter.FieldError{Field: "specversion", Reason: `use "1.0"`}
	}
	for _, attribute := range [][2]string{{"source", c.Source}, {"id", c.ID}, {"subject", c.Subject}, {"type", c.Type}} {
		if attribute[1] == "" || len(attribute[1]) > maxNameBytes {
			return u, &meter.FieldError{Field: attribute[0], Reason: fmt.Sprintf("give one of 1 to %d bytes", maxNameBytes)}
		}
		if strings.ContainsRune(attribute[1], utf8.RuneError) { // decoding has made different ids alike
			return u, &meter.FieldError{Field: attribute[0], Reason: "it has a character that is not valid Unicode"}
		}
	}
	if c.Time != "" {
		if u.Time, err = time.Parse(time.RFC3339, strings.ToUpper(c.Time)); err != nil || u.Time.IsZero() {
			return u, &meter.FieldError{Field: "time", Reason: "write a time with its zone, such as 2027-01-01T00:00:00Z"}
		}
	}
	if err := c.readData(c.DataBase64); err != nil {
		return u, err
	}
	if u.Quantity, err = b.takeQuantity(c, text); err != nil {
		return u, err
	}
	u.Metadata, err = metadataText("data", c.Data)
	return u, err
}
