package clickhouse

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/tollgate-gw/tollgate/rollup/internal/yield"
)

// An insert goes out in blocks, which the server joins into one part. Each
// reuses the buffers of the last, and holds the core for well under a millisecond.
const blockRows = 1024

// A column appends one field of a block's rows at once, which spares the driver
// from boxing each value. It is given the blocks in order.
type column[Row any] struct {
	name string
	fill func(driver.BatchColumn, []Row) error
}

func col[Row, Value any](name string, field func(*Row) Value) column[Row] {
	var values []Value
	return column[Row]{name, func(c driver.BatchColumn, block []Row) error {
		values = slices.Grow(values[:0], len(block))[:len(block)]
		for i := range block {
			values[i] = field(&block[i])
		}
		return c.Append(values)
	}}
}

func insert[Row any](ctx context.Context, conn *pool, table string, rows []Row, columns ...column[Row]) (err error) {
	if len(rows) == 0 {
		return nil
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf("insert into %s: %w", table, err)
		}
	}()
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.name
	}
	batch, err := conn.PrepareBatch(ctx, "INSERT INTO "+table+" ("+strings.Join(names, ", ")+")")
	if err != nil {
		return err
	}
	slicer := yield.Slicer{Behind: len(rows) >= yield.ManyRows}
	for ; ; slicer.Yield() {
		block := rows[:min(len(rows), blockRows)]
		for i := 0; i < len(columns) && err == nil; i++ {
			err = columns[i].fill(batch.Column(i), block)
		}
		if rows = rows[len(block):]; err != nil {
			_ = batch.Abort()
			return err
		} else if len(rows) == 0 {
			return batch.Send()
		}
		if err := flush(ctx, batch); err != nil {
			return err
		}
	}
}

// flush gives the driver's Flush the deadline that it lacks. On an error the
// batch is aborted, once the server lets go of it.
func flush(ctx context.Context, batch driver.Batch) error {
	result := make(chan error)
	go func() {
		err := batch.Flush()
		select {
		case result <- err:
			if err == nil {
				return
			}
		case <-ctx.Done():
		}
		_ = batch.Abort()
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
