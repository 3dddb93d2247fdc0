package main

import (
	"archive/zip"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	goredis "github.com/redis/go-redis/v9"
	"golang.org/x/text/encoding/charmap"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

var addSamples = flag.String("add-samples", "", "write samples of today's formats to a new folder of this name in testdata/formats")

func sampleDeployment(t *testing.T, m mode) *deployment {
	d := newDeployment(t, m, succeed)
	d.editCatalog("limit: 1000, per: lifetime, over: bill", "limit: 10, per: lifetime, over: bill")
	return d
}

// Each folder has the same small installation in every stored format, as one
// build wrote it. When a format changes, add a folder and leave the old ones.
func TestStoredSamplesStillOpen(t *testing.T) {
	if *addSamples != "" {
		writeSamples(t, filepath.Join("testdata", "formats", *addSamples))
	}
	for _, folder := range Must(os.ReadDir("testdata/formats"))(t) {
		dir := Must(filepath.Abs(filepath.Join("testdata", "formats", folder.Name())))(t)
		for name, open := range map[string]func(*testing.T, string) *process{
			"embedded.zip": openSampleDataDir, "backup": openSampleBackup, "clickhouse.json": openSampleClickHouse,
		} {
			t.Run(folder.Name()+"/"+name, func(t *testing.T) {
				t.Parallel()
				n := open(t, filepath.Join(dir, name)).start()
				Equal(t, "used and overage", n.counted(), [2]int{17, 7})
				n.awaitUsage(17)
				books := ask[struct{ Items []struct{ Quantity int } }](n, "GET /v1/billing/reports?org=acme", "")
				Contains(t, fmt.Sprint(books.Items), "{5}")
			})
		}
		t.Run(folder.Name()+"/redis.json", func(t *testing.T) { checkSampleRedis(t, filepath.Join(dir, "redis.json")) })
	}
}

// The sample's last two calls are only in its journal.
func openSampleDataDir(t *testing.T, path string) *process {
	n, files := sampleDeployment(t, embedded).prepare(), Must(zip.OpenReader(path))(t)
	defer files.Close()
	Check(t, os.CopyFS(n.dataDir, files))
	return n
}

func openSampleBackup(t *testing.T, path string) *process {
	n := sampleDeployment(t, embedded).prepare()
	succeeds(t, "restore", path, "--config", n.config, "--data-dir", n.dataDir)
	return n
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

func openSampleClickHouse(t *testing.T, path string) *process {
	d := sampleDeployment(t, fleet)
	server, database, _ := strings.Cut(d.clickHouse, "/test_")
	Check(t, ClickHouseConn(t, server+"/default").Exec(t.Context(), "CREATE DATABASE test_"+database))
	conn := ClickHouseConn(t, d.clickHouse)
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
	return d.prepare()
}

// A node would rebuild this Redis from its ledger, so only the meter opens it.
func checkSampleRedis(t *testing.T, path string) {
	d := sampleDeployment(t, fleet)
	client, prefix := RedisClient(t, d.redis)
	for line := range strings.Lines(string(Must(os.ReadFile(path))(t))) {
		var command []any
		Check(t, json.Unmarshal([]byte(line), &command))
		command[1] = prefix + command[1].(string)
		last := len(command) - 1
		command[last] = Must(charmap.ISO8859_1.NewEncoder().String(command[last].(string)))(t)
		Check(t, client.Do(t.Context(), command...).Err())
	}
	store, journal := Must(redis.Open(t.Context(), d.redis))(t), Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir()}))(t)
	engine := Must(meter.Start(t.Context(), meter.Config{Catalog: Must(loadCatalog(d.config))(t), Store: store, Journal: journal, Now: time.Now}))(t)
	Must(engine.Consume(t.Context(), meter.Ask{Org: "acme", Meter: "api_requests", Quantity: 1}))(t)
	q := Must(engine.Status(t.Context(), "acme"))(t).Quotas[0]
	Equal(t, "used and overage", [2]int64{q.Used, q.Overage}, [2]int64{18, 8})
	Check(t, engine.Close(t.Context()))
	Check(t, journal.Close())
	Check(t, store.Close())
}

func writeSamples(t *testing.T, dir string) {
	Check(t, os.Mkdir(dir, 0o750))
	use := func(m mode) *process {
		n := sampleDeployment(t, m).serve("--journal-limit", "1MiB")
		key := n.signUp("metered")
		n.bill(key, 15, 5)
		n.calls(2, key)
		return n
	}
	n := use(embedded)
	n.Kill()
	unshipped := 0
	for _, s := range Must(meter.InspectJournal(filepath.Join(n.dataDir, journalDir)))(t).Segments {
		unshipped += s.UnshippedEvents
	}
	Equal(t, "events that only the journal has; if the node shipped them, try again", unshipped, 2)
	file := Must(os.Create(filepath.Join(dir, "embedded.zip")))(t)
	packed := zip.NewWriter(file)
	Check(t, packed.AddFS(os.DirFS(n.dataDir)))
	Check(t, packed.Close())
	Check(t, file.Close())

	n = use(fleet)
	Check(t, n.Stop())
	succeeds(t, "backup", Must(filepath.Abs(filepath.Join(dir, "backup")))(t), "--clickhouse", n.clickHouse)
	Check(t, os.WriteFile(filepath.Join(dir, "redis.json"), dumpRedis(t, n.redis), 0o600))
	Check(t, os.WriteFile(filepath.Join(dir, "clickhouse.json"), dumpClickHouse(t, n.clickHouse), 0o600))
}

// dumpRedis writes commands, since what DUMP gives depends on the server's version.
// Each byte of a value is one character, as JSON cannot hold bytes.
func dumpRedis(t *testing.T, url string) (dump []byte) {
	client, prefix := RedisClient(t, url)
	add := func(verb, key string, args ...string) {
		last := len(args) - 1
		args[last] = Must(charmap.ISO8859_1.NewDecoder().String(args[last]))(t)
		dump = append(append(dump, Must(json.Marshal(append([]string{verb, key[len(prefix):]}, args...)))(t)...), '\n')
	}
	for _, key := range Must(client.Keys(t.Context(), prefix+":*").Result())(t) {
		switch client.Type(t.Context(), key).Val() {
		case "hash":
			for field, value := range Must(client.HGetAll(t.Context(), key).Result())(t) {
				add("HSET", key, field, value)
			}
		case "zset":
			for _, id := range Must(client.ZRangeArgs(t.Context(), goredis.ZRangeArgs{Key: key, Start: 0, Stop: -1}).Result())(t) {
				add("ZADD", key, "0", id)
			}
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
