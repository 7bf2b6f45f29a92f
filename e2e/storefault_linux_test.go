package e2e

import (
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
