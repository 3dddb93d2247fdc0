package redis

import (
	"context"
	_ "embed"
	"fmt"
	"strconv"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

var (
	//go:embed put.lua
	putSource string
	putScript = goredis.NewScript(putSource)
)

// Get reads documents in one pipeline.
func (s *Store) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	pipe := s.client.Pipeline()
	cmds := make([]*goredis.SliceCmd, len(refs))
	for i, ref := range refs {
		cmds[i] = pipe.HMGet(ctx, s.key(ref.Scope, "docs:"+ref.Kind), ref.ID) // unlike HGET, a miss is no error
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	docs := make([]rollup.Document, len(refs))
	for i, ref := range refs {
		docs[i] = rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID}
		value, found := cmds[i].Val()[0].(string)
		if !found {
			continue
		}
		version, body, _ := strings.Cut(value, " ")
		var err error
		if docs[i].Version, err = strconv.ParseInt(version, 10, 64); err != nil {
			return nil, fmt.Errorf("stored %s %q of %q has no version", ref.Kind, ref.ID, ref.Scope)
		}
		docs[i].Body = body
	}
	return docs, nil
}

// Put writes documents of one scope, all or none.
func (s *Store) Put(ctx context.Context, docs ...rollup.Document) error {
	var (
		keys []string
		args []any
	)
	for _, d := range docs {
		keys = append(keys, s.key(d.Scope, "docs:"+d.Kind), s.key(d.Scope, "ids:"+d.Kind))
		args = append(args, d.ID, d.Version, d.Body)
	}
	changed := meter.Ref{Scope: docs[0].Scope, Kind: docs[0].Kind, ID: docs[0].ID}
	written, err := putScript.Run(ctx, s.client, keys, append(args, s.channel, encodeSignal(meter.Signal{Changed: changed}))...).Bool()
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
	args := append([]any{"ZRANGE", s.key(q.Scope, "ids:"+q.Kind), from, to}, order...)
	ids, err := s.client.Do(ctx, append(args, "LIMIT", 0, q.Limit)...).StringSlice()
	if err != nil {
		return nil, err
	}
	refs := make([]meter.Ref, len(ids))
	for i, id := range ids {
		refs[i] = meter.Ref{Scope: q.Scope, Kind: q.Kind, ID: id}
	}
	return s.Get(ctx, refs...)
}
