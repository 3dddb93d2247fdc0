package testbed

import (
	"os"
	"sync/atomic"
)

// Test programs run side by side. Each draws from a block of ports chosen by
// its process id, so two of them seldom race for one.
const (
	firstPort       = 11_000
	portsPerProgram = 200
	portBlocks      = 107
)

var portsTaken atomic.Int64

func nextPort() int {
	return firstPort + os.Getpid()%portBlocks*portsPerProgram + int(portsTaken.Add(1))%portsPerProgram
}
