package redis

import (
	"context"
	_ "embed"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

var (
	//go:embed put.lua
	putSource string
	putScript = goredis.NewScript(putSource)

	//go:embed list.lua
	listSource string
	listScript = goredis.NewScript(listSource)
)

// place is the key that holds a document, and how long it lives if not for ever.
func (s *Store) place(ref meter.Ref) (key string, life time.Duration) {
	if ref.Kind == meter.ReceiptKind {
		return s.key(ref.Scope, "receipt:"+ref.ID), meter.ReceiptLife
	}
	return s.key(ref.Scope, "docs:"+ref.Kind), 0
}

// Get reads documents in one pipeline. A value or a key that holds none fails no
// other: [meter.Decode] gives its error.
func (s *Store) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	// Every keyed consume looks for its receipt, and seldom finds one.
	if len(refs) == 1 && refs[0].Kind == meter.ReceiptKind {
		key, _ := s.place(refs[0])
		if exists, err := s.ask(ctx, command("exists", key)); err != nil {
			return nil, err
		} else if !exists {
			return []rollup.Document{{Scope: refs[0].Scope, Kind: refs[0].Kind, ID: refs[0].ID}}, nil
		}
	}
	pipe := s.client.Pipeline()
	var cmds []*goredis.SliceCmd
	for rest := refs; len(rest) > 0; {
		// Unlike GET and HGET, these do not make an error of a miss.
		key, life := s.place(rest[0])
		if life > 0 {
			cmds, rest = append(cmds, pipe.MGet(ctx, key)), rest[1:]
			continue
		}
		var ids []string
		for first := rest[0]; len(rest) > 0 && rest[0].Scope == first.Scope && rest[0].Kind == first.Kind; rest = rest[1:] {
			ids = append(ids, rest[0].ID)
		}
		cmds = append(cmds, pipe.HMGet(ctx, key, ids...))
	}
	_, failed := pipe.Exec(ctx)
	if failed != nil && !wrongType(failed) {
		return nil, failed
	}
	values := make([]any, 0, len(refs))
	for _, cmd := range cmds {
		switch err := cmd.Err(); {
		case wrongType(err):
			values = append(values, slices.Repeat([]any{err}, len(cmd.Args())-2)...) // after HMGET and its key
		case err != nil:
			return nil, err
		default:
			values = append(values, cmd.Val()...)
		}
	}
	docs := make([]rollup.Document, len(refs))
	for i, ref := range refs {
		docs[i] = rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID}
		switch value := values[i].(type) {
		case string:
			docs[i] = readValue(ref, value)
		case error:
			docs[i] = docstore.Damaged(ref, value.Error())
		}
	}
	return docs, nil
}

func readValue(ref meter.Ref, value string) rollup.Document {
	number, body, _ := strings.Cut(value, " ")
	version, err := strconv.ParseInt(number, 10, 64)
	if err != nil || version < 1 {
		return docstore.Damaged(ref, "it has no version")
	}
	return rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID, Version: version, Body: body}
}

// wrongType looks past the prefix that Redis 6 puts on a script's error.
func wrongType(err error) bool { return err != nil && strings.Contains(err.Error(), "WRONGTYPE") }

// Put writes documents of one scope, all or none.
func (s *Store) Put(ctx context.Context, docs ...rollup.Document) error {
	// Nearly every receipt is the first. The script tells a repeat from a conflict.
	if d := docs[0]; len(docs) == 1 && d.Kind == meter.ReceiptKind && d.Version == 1 {
		key, life := s.place(meter.Ref{Scope: d.Scope, Kind: d.Kind, ID: d.ID})
		if first, err := s.ask(ctx, command("set", key, "1 "+d.Body, "nx", "px", life.Milliseconds())); first || err != nil {
			return err
		}
	}
	var (
		keys []string
		args []any
	)
	for _, d := range docs {
		key, life := s.place(meter.Ref{Scope: d.Scope, Kind: d.Kind, ID: d.ID})
		keys, args = append(keys, key, s.key(d.Scope, "ids:"+d.Kind)), append(args, d.ID, d.Version, d.Body, life.Milliseconds())
	}
	var signal []byte
	if first := docs[0]; first.Kind != meter.ReceiptKind {
		signal, _ = json.Marshal(meter.Ref{Scope: first.Scope, Kind: first.Kind, ID: first.ID}) // strings always encode
	}
	written, err := s.ask(ctx, call{script: putScript, keys: keys, args: append(args, s.channel, signal)})
	if err == nil && !written {
		return meter.ErrConflict
	}
	return err
}

// List returns one page of documents.
func (s *Store) List(ctx context.Context, q meter.ListQuery) ([]rollup.Document, error) {
	from, to, order := "-", "+", []any{"BYLEX"}
	if q.Descending {
		from, to, order = "+", "-", append(order, "REV")
	}
	if q.After != "" {
		from = "(" + q.After
	}
	keys := []string{s.key(q.Scope, "docs:"+q.Kind), s.key(q.Scope, "ids:"+q.Kind)}
	args := append([]any{from, to}, order...)
	page, err := listScript.Run(ctx, s.client, keys, append(args, "LIMIT", 0, q.Limit)...).StringSlice()
	if wrongType(err) {
		return nil, docstore.Unreadable(meter.Ref{Scope: q.Scope, Kind: q.Kind}, err)
	}
	if err != nil {
		return nil, err
	}
	docs := make([]rollup.Document, len(page)/2)
	for i := range docs {
		docs[i] = readValue(meter.Ref{Scope: q.Scope, Kind: q.Kind, ID: page[2*i]}, page[2*i+1])
	}
	return docs, nil
}
