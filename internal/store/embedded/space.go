package embedded

import (
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// diskReserve is the room that is kept for revocations, and for the endings of requests
// that are running when the disk fills. A small disk keeps a quarter of itself.
const diskReserve = 64 << 20

// space is the store's room, which is measured before each commit.
type space struct {
	disk func(path string) (free, total int64, known bool)

	// used counts the log, and the pages that hold data. The file does not shrink, but
	// the pages of expired records are used again. Any goroutine can read it.
	used atomic.Int64
	// diskAllows is how much can be used before the disk is down to its reserve, or zero if that is not known.
	diskAllows atomic.Int64
	diskFull   bool
}

func (s *space) measure(tx *bolt.Tx, logged int) {
	reusable := int64(tx.DB().Stats().FreeAlloc)
	free, total, known := s.disk(tx.DB().Path())
	reserve := min(diskReserve, total/4)
	used := tx.Size() - reusable + int64(logged)
	s.used.Store(used)
	s.diskFull = known && free+reusable < reserve
	if known {
		// On a disk that something else has filled, a little would otherwise be more than a share.
		s.diskAllows.Store(max(used+free+reusable-reserve, reserve))
	}
}

// fill says how full the store is. Its size is what its disk allows, if that is less than maxSize.
func (s *space) fill(maxSize int64) room.Fill {
	size := maxSize
	if allowed := s.diskAllows.Load(); allowed != 0 {
		size = min(size, allowed)
	}
	return room.Fill{Used: s.used.Load(), Size: size}
}

// shortage says why the store has no room for new work, or returns "".
func (s *space) shortage(maxSize int64) string {
	switch {
	case s.used.Load() >= maxSize:
		return "it has reached max_size"
	case s.diskFull:
		return "its disk is nearly full"
	default:
		return ""
	}
}
