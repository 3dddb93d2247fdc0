package clickhouse

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// A placement is where the tables are: on one server, or replicated in full on
// every server of a cluster.
type placement struct {
	database, cluster string
}

var (
	created = regexp.MustCompile(`^(CREATE (?:TABLE|VIEW) IF NOT EXISTS) (\w+)`)
	source  = regexp.MustCompile(`FROM (\w+)`)
	engine  = regexp.MustCompile(`ENGINE = ReplacingMergeTree(?:\((\w+)\))?`)
)

func (p placement) onCluster() string {
	if p.cluster == "" {
		return ""
	}
	return " ON CLUSTER `" + p.cluster + "`"
}

// adapt takes a statement that creates a table or view on one server. Other servers
// run it outside the database, so it must name that.
func (p placement) adapt(statement string) string {
	match := created.FindStringSubmatch(statement)
	if p.cluster == "" || match == nil {
		return statement
	}
	in := "`" + p.database + "`."
	statement = created.ReplaceAllString(statement, "$1 "+in+"${2}"+p.onCluster())
	statement = source.ReplaceAllString(statement, "FROM "+in+"$1")
	replicated := fmt.Sprintf("ENGINE = ReplicatedReplacingMergeTree('/clickhouse/tollgate/%s/%s/%s', '{replica}', $1)", p.cluster, p.database, match[2])
	return strings.Replace(engine.ReplaceAllString(statement, replicated), "'{replica}', )", "'{replica}')", 1)
}

// checkPlacement keeps a node from taking one server's tables for replicas.
func (l *Ledger) checkPlacement(ctx context.Context) error {
	if l.cluster == "" {
		return nil
	}
	plain, err := l.hasTable(ctx, "engine = 'ReplacingMergeTree' AND name = 'events'")
	if plain {
		return errors.New("its tables are not replicated; remove cluster= from the URL, or restore a backup into a new database")
	}
	return err
}

func (l *Ledger) hasTable(ctx context.Context, condition string) (bool, error) {
	var found uint64
	err := l.conn.scan(ctx, &found, "SELECT count() FROM system.tables WHERE database = ? AND "+condition, l.database)
	return found > 0, err
}
