package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"
	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

const mendAccess = "run as the node's user, or give another --data-dir"

func (d *doctor) checkDataDir(_ context.Context, e *exam) {
	dir := d.flags.DataDir
	nearest := dir // that exists
	info, err := os.Stat(nearest)
	for errors.Is(err, os.ErrNotExist) && nearest != filepath.Dir(nearest) {
		nearest = filepath.Dir(nearest)
		info, err = os.Stat(nearest)
	}
	var disk unix.Statfs_t
	if err != nil || !info.IsDir() || unix.Access(nearest, unix.W_OK|unix.X_OK) != nil || unix.Statfs(nearest, &disk) != nil {
		e.note(failure, "%s is not a directory that this user can write to; %s", nearest, mendAccess)
		return
	}
	if e.failed(checkMode(dir, d.flags.mode()), mendAccess) {
		return
	}
	if nearest == dir {
		e.note(sound, "%s can be written to", dir)
	} else {
		e.note(sound, "%s is not there yet, and the first start makes it", dir)
	}
	if free, limit := disk.Bavail*uint64(disk.Bsize), uint64(d.flags.JournalLimit); free < limit {
		e.note(warning, "its disk has %s free, and in an outage the journal may take %s; make room, or lower --journal-limit", humanize.IBytes(free), humanize.IBytes(limit))
	}
	token := filepath.Join(dir, tokenFile)
	if file, err := os.Stat(token); err == nil && file.Mode()&0o004 != 0 && info.Mode()&0o001 != 0 {
		e.note(warning, "every user can read the admin token; run chmod 600 %s", shellWord(token))
	}
}

func (d *doctor) checkJournal(_ context.Context, e *exam) {
	dir := filepath.Join(d.flags.DataDir, journalDir)
	if !exists(dir) {
		return
	}
	if inUse(d.flags.DataDir) {
		e.note(sound, "a running node has it, so it was not read")
		return
	}
	summary, err := meter.InspectJournal(dir)
	if e.failed(err, mendAccess) {
		return
	}
	for _, s := range summary.Segments {
		if s.Damage != "" {
			e.note(warning, "%s is damaged: %s; check the disk, and see what is left with tollgate journal inspect", s.Path, s.Damage)
		}
	}
	if len(summary.Segments) > 0 {
		e.note(warning, "the stopped node left work in it; keep the directory, and start the node or run tollgate journal ship")
		return
	}
	e.note(sound, "nothing is left to ship")
}

// inUse lets go of the lock at once, so as not to keep a node from starting.
func inUse(dataDir string) bool {
	lock := flock.New(filepath.Join(dataDir, lockFile), flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	free, err := lock.TryRLock()
	return err == nil && !free
}

func (d *doctor) checkSQLite(ctx context.Context, e *exam) {
	path := filepath.Join(d.flags.DataDir, databaseFile)
	if d.flags.mode() != embedded || !exists(path) {
		return
	}
	db, err := sqlite.OpenReadOnly(path)
	if err == nil {
		_, _, err = embeddedStores(ctx, db, systemClock)
		err = errors.Join(err, db.Close())
	}
	if !e.failed(err, "check who may read the file, or restore a backup into a new --data-dir") {
		e.note(sound, "%s has a format that this build knows", path)
	}
}

func (d *doctor) checkRedis(ctx context.Context, e *exam) {
	if d.flags.mode() != fleet {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	warnings, err := redis.Inspect(ctx, d.flags.Redis)
	if e.failed(err, mendRedis) {
		return
	}
	e.note(sound, "it takes writes, and holds no format that is newer than this build")
	for _, text := range warnings {
		e.note(warning, "%s", text)
	}
}

func (d *doctor) checkClickHouse(ctx context.Context, e *exam) {
	if d.flags.mode() != fleet {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	switch current, err := clickhouse.Inspect(ctx, d.flags.Clickhouse); {
	case e.failed(err, mendClickHouse):
	case current:
		e.note(sound, "it answers, and has this build's tables")
	default:
		e.note(sound, "it answers, and the next start creates or migrates the tables")
	}
}
