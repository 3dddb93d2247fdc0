package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

// identityFile says which node of its fleet a data directory is.
const identityFile = "node"

// leaveTimeout is short, since a node that stays on the list does no harm.
const leaveTimeout = 2 * time.Second

// joinFleet comes before the journal, which a copy of another node's directory must not touch.
func (n *Node) joinFleet(ctx context.Context) (err error) {
	dir := n.cfg.DataDir
	host, _ := os.Hostname() // it is only shown
	cfg := meter.MemberConfig{Store: n.Store, Alone: n.cfg.mode() == embedded, Host: host, Version: n.cfg.Version, Now: n.cfg.Now, Log: n.log}
	if n.admin != nil {
		cfg.Address = n.AdminAddr()
	}
	if !cfg.Alone {
		if cfg.Directory, err = dir.describe(host); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if n.member, err = meter.Join(ctx, cfg); errors.Is(err, meter.ErrCopy) {
		return dir.refuseCopy(err)
	} else if err != nil {
		return fmt.Errorf("join the fleet from %s: %w", dir, err)
	}
	n.atStop(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
		defer cancel()
		if err := n.member.Leave(ctx); err != nil {
			n.log.Warn("the node could not take itself off the fleet's list", "node", n.member.ID(), "error", err)
		}
		return nil
	})
	n.inBackground(func(ctx context.Context) {
		if err := n.member.Run(ctx); err != nil {
			n.failed <- dir.refuseCopy(err)
		}
	})
	return nil
}

func (d DataDir) refuseCopy(cause error) error {
	return fmt.Errorf("the data directory %s cannot be used: %w; its journal would count usage twice, so give this node a new, empty --data-dir", d, cause)
}

// describe needs the lock. While a process has that file open no other on its system has the same
// number, so a node that finds its own there knows that the run before it has ended.
func (d DataDir) describe(host string) (*meter.Directory, error) {
	lock, err := os.Stat(d.file(lockFile))
	if err != nil {
		return nil, err
	}
	system := host
	if boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id"); err == nil {
		system = strings.TrimSpace(string(boot)) // a container keeps it when it is made again, unlike its host name
	}
	identity, err := os.ReadFile(d.file(identityFile))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	file := lock.Sys().(*syscall.Stat_t)
	return &meter.Directory{Place: fmt.Sprintf("%s:%d:%d", system, file.Dev, file.Ino), Identity: identity, Keep: d.keepIdentity}, nil
}

func (d DataDir) keepIdentity(identity []byte) error {
	if err := writeWhole(d.file(identityFile), string(identity)+"\n"); err != nil {
		return err
	}
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
