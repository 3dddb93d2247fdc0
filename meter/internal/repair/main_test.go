package repair_test

import (
	"os"
	"testing"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestMain(m *testing.M) { os.Exit(testbed.Main(m)) }
