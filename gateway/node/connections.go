package node

import (
	"syscall"

	"github.com/tollgate-gw/tollgate/gateway/control"
)

// maxConnections lowers --max-connections to what the limit on open files
// allows, so that a flood cannot take the ones that the journal and the stores need.
func (n *Node) maxConnections() int {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return n.cfg.MaxConnections
	}
	spare := min(files.Cur/4, 2*control.MaxConnections)
	allowed := (files.Cur - spare) / 2 // each has one to its upstream
	if uint64(n.cfg.MaxConnections) <= allowed {
		return n.cfg.MaxConnections
	}
	n.log.Info("--max-connections is lowered to fit the limit on open files; raise that to allow more", "connections", allowed, "files", files.Cur)
	return int(allowed)
}
