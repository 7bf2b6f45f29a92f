package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// limitFileSize makes each of a process's writes past that offset fail, as on a full disk.
func limitFileSize(t *testing.T, bytes uint64) func(*rig.Caddy) {
	return func(c *rig.Caddy) {
		rig.Must(t, unix.Prlimit(c.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
}

func TestDiskFailsBeforeTheCommit(t *testing.T) {
	t.Parallel()
	checkCommitFailure(t, rig.Embedded, limitFileSize(t, 0), limitFileSize(t, unix.RLIM_INFINITY))
}

func TestStoreOpensWithLittleAddressSpace(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "PROXY")
	status := string(readFile(t, fmt.Sprintf("/proc/%d/statm", c.PID())))
	pages, err := strconv.ParseUint(strings.Fields(status)[0], 10, 64)
	rig.Must(t, err)
	limit := pages*uint64(os.Getpagesize()) + 16<<30
	rig.Must(t, unix.Prlimit(c.PID(), unix.RLIMIT_AS, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	c.Config.Store = "store embedded " + t.TempDir()
	rig.Must(t, c.Reload())
	c.CreateKey(`{"account": "acme"}`)
}
