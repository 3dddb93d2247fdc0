package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	mendAccess = "run as the node's user, or give another --data-dir"
	// leastRoom is what the journal's next segment takes, unless --journal-limit is small.
	leastRoom = 16 << 20
)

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
	if e.failed(d.flags.where().CheckMode(), mendAccess) {
		return
	}
	free, limit := disk.Bavail*uint64(disk.Bsize), uint64(d.flags.JournalLimit)
	switch {
	case free < min(leastRoom, limit):
		e.note(failure, "the disk of %s is full, with %s free; make room on it", dir, humanize.IBytes(free))
		return
	case disk.Files > 0 && disk.Ffree == 0:
		e.note(failure, "the disk of %s is full, with no room for another file; remove some", dir)
		return
	case nearest == dir:
		e.note(sound, "%s can be written to", dir)
	default:
		e.note(sound, "%s is not there yet, and the first start makes it", dir)
	}
	if free < limit {
		e.note(warning, "its disk has %s free, and in an outage the journal may take %s; make room, or lower --journal-limit", humanize.IBytes(free), humanize.IBytes(limit))
	}
	token := node.DataDir(dir).Token()
	if file, err := os.Stat(token); err == nil && file.Mode()&0o004 != 0 && info.Mode()&0o001 != 0 {
		e.note(warning, "every user can read the admin token; run chmod 600 %s", shellWord(token))
	}
}

func (d *doctor) checkJournal(_ context.Context, e *exam) {
	dir := d.flags.where().DataDir.Journal()
	if !exists(dir) {
		return
	}
	if d.flags.where().DataDir.InUse() {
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

func (d *doctor) checkSQLite(ctx context.Context, e *exam) {
	path := d.flags.where().DataDir.Database()
	if d.flags.fleet() || !exists(path) {
		return
	}
	_, err := d.flags.where().InspectStore(ctx)
	if !e.failed(err, "check who may read the file, or restore a backup into a new --data-dir") {
		e.note(sound, "%s has a format that this build knows", path)
	}
}

func (d *doctor) checkRedis(ctx context.Context, e *exam) {
	if !d.flags.fleet() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	warnings, err := d.flags.where().InspectStore(ctx)
	if e.failed(err, "check --redis") {
		return
	}
	e.note(sound, "it takes writes, and has no format or node that this build cannot count with")
	for _, text := range warnings {
		e.note(warning, "%s", text)
	}
}

func (d *doctor) checkClickHouse(ctx context.Context, e *exam) {
	if !d.flags.fleet() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	switch current, err := d.flags.where().InspectLedger(ctx); {
	case e.failed(err, "check --clickhouse"):
	case current:
		e.note(sound, "it answers, and has this build's tables")
	default:
		e.note(sound, "it answers, and the next start creates or migrates the tables")
	}
}

// checkInstallation leaves a store that cannot be used to that store's own check.
func (d *doctor) checkInstallation(ctx context.Context, e *exam) {
	if !d.flags.fleet() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := d.flags.where().InspectInstallation(ctx); errors.Is(err, node.ErrMixedStores) {
		e.failed(err, "check --redis, --clickhouse and --data-dir")
	}
}
