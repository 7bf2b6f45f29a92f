package embedded

import bolt "go.etcd.io/bbolt"

// diskReserve is the room that is kept for revocations, and for the endings of requests
// that are running when the disk fills. A small disk keeps a quarter of itself.
const diskReserve = 64 << 20

// space measures the store's room, once for each commit.
type space struct {
	disk func(path string) (free, total int64, known bool)

	txID int
	// used counts pages that hold data. The file does not shrink, but the pages
	// of expired records are used again.
	used     int64
	diskFull bool
}

// shortage says why the store has no room for new work, or returns "".
func (s *space) shortage(tx *bolt.Tx, maxSize int64) string {
	// A full store commits little, and must still see the disk being cleared.
	if s.txID != tx.ID() || s.diskFull {
		reusable := int64(tx.DB().Stats().FreeAlloc)
		free, total, known := s.disk(tx.DB().Path())
		*s = space{s.disk, tx.ID(), tx.Size() - reusable, known && free+reusable < min(diskReserve, total/4)}
	}
	switch {
	case s.used >= maxSize:
		return "it has reached max_size"
	case s.diskFull:
		return "its disk is nearly full"
	default:
		return ""
	}
}
