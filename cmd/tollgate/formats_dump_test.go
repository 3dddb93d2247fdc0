package main

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"golang.org/x/text/encoding/charmap"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

// A dump leaves open which server it is on and what that server's clock says,
// so that a node takes the loaded copy for the Redis that it left.
const (
	anyServer     = "run_id:SERVER"
	anyGeneration = ":marks:GENERATION:"
)

var (
	serverID       = regexp.MustCompile(`run_id:\w+`)
	markGeneration = regexp.MustCompile(`:marks:\d+:`)
)

func loadRedis(t *testing.T, url, path string) {
	client, prefix := RedisClient(t, url)
	generation := Must(client.Time(t.Context()).Result())(t).Unix() / int64(meter.MarkLife.Seconds())
	here := strings.NewReplacer(
		anyServer, serverID.FindString(Must(client.Info(t.Context(), "server").Result())(t)),
		anyGeneration, fmt.Sprintf(":marks:%d:", generation))
	pipe := client.Pipeline()
	for line := range strings.Lines(here.Replace(string(Must(os.ReadFile(path))(t)))) {
		var command []any
		Check(t, json.Unmarshal([]byte(line), &command))
		command[1] = prefix + command[1].(string)
		for i := 2; i < len(command); i++ {
			command[i] = Must(charmap.ISO8859_1.NewEncoder().String(command[i].(string)))(t)
		}
		pipe.Do(t.Context(), command...)
	}
	Must(pipe.Exec(t.Context()))(t)
}

type sampleTable struct {
	Name, Create string
	Columns      []string
	Rows         []json.RawMessage
}

func newCells(rows driver.Rows) (cells []any) {
	for _, column := range rows.ColumnTypes() {
		cells = append(cells, reflect.New(column.ScanType()).Interface())
	}
	return cells
}

func loadClickHouse(t *testing.T, dsn, path string) {
	server, database, _ := strings.Cut(dsn, "/test_")
	Check(t, ClickHouseConn(t, server+"/default").Exec(t.Context(), "CREATE DATABASE test_"+database))
	conn := ClickHouseConn(t, dsn)
	var tables []sampleTable
	Check(t, json.Unmarshal(Must(os.ReadFile(path))(t), &tables))
	for _, table := range tables {
		Check(t, conn.Exec(t.Context(), table.Create))
		empty := Must(conn.Query(t.Context(), "SELECT * FROM "+table.Name))(t)
		Check(t, empty.Close())
		batch := Must(conn.PrepareBatch(t.Context(), "INSERT INTO "+table.Name+" ("+strings.Join(table.Columns, ", ")+")"))(t)
		for _, row := range table.Rows {
			cells := newCells(empty)
			Check(t, json.Unmarshal(row, &cells)) // into what each points at
			Check(t, batch.Append(cells...))
		}
		Check(t, batch.Send())
	}
}

// dumpRedis writes commands, since what DUMP gives depends on the server's version.
// Each byte of a value is one character, as JSON cannot hold bytes.
func dumpRedis(t *testing.T, url string) (dump []byte) {
	client, prefix := RedisClient(t, url)
	add := func(verb, key string, args ...string) {
		for i := range args {
			args[i] = Must(charmap.ISO8859_1.NewDecoder().String(serverID.ReplaceAllLiteralString(args[i], anyServer)))(t)
		}
		key = markGeneration.ReplaceAllLiteralString(key, anyGeneration)
		dump = append(append(dump, Must(json.Marshal(append([]string{verb, key[len(prefix):]}, args...)))(t)...), '\n')
	}
	for _, key := range Must(client.Keys(t.Context(), prefix+":*").Result())(t) {
		switch client.Type(t.Context(), key).Val() {
		case "hash":
			for field, value := range Must(client.HGetAll(t.Context(), key).Result())(t) {
				add("HSET", key, field, value)
			}
		case "zset":
			for _, z := range Must(client.ZRangeWithScores(t.Context(), key, 0, -1).Result())(t) {
				add("ZADD", key, fmt.Sprint(z.Score), z.Member.(string))
			}
		case "set":
			add("SADD", key, Must(client.SMembers(t.Context(), key).Result())(t)...)
		default:
			add("SET", key, Must(client.Get(t.Context(), key).Result())(t))
		}
	}
	return dump
}

func dumpClickHouse(t *testing.T, dsn string) []byte {
	conn := ClickHouseConn(t, dsn)
	value := func(query string) (text string) {
		Check(t, conn.QueryRow(t.Context(), query).Scan(&text))
		return text
	}
	var tables []sampleTable
	for _, name := range []string{"schema_versions", "events", "rollups", "tallies", "documents"} {
		table := sampleTable{Name: name, Create: strings.Replace(value("SHOW CREATE TABLE "+name), value("SELECT currentDatabase()")+".", "", 1)}
		rows := Must(conn.Query(t.Context(), "SELECT * FROM "+name))(t)
		for table.Columns = rows.Columns(); rows.Next(); {
			cells := newCells(rows)
			Check(t, rows.Scan(cells...))
			table.Rows = append(table.Rows, Must(json.Marshal(cells))(t))
		}
		Check(t, rows.Err())
		tables = append(tables, table)
	}
	return append(Must(json.Marshal(tables))(t), '\n')
}
