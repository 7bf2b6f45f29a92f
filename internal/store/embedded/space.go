package embedded

import bolt "go.etcd.io/bbolt"

// diskReserve is the room that is kept for revocations, and for the endings of requests
// that are running when the disk fills. A small disk keeps a quarter of itself.
const diskReserve = 64 << 20

// space is the store's room, which is measured before each commit.
type space struct {
	disk func(path string) (free, total int64, known bool)

	// used counts the log, and the pages that hold data. The file does not shrink, but
	// the pages of expired records are used again.
	used     int64
	diskFull bool
}

func (s *space) measure(tx *bolt.Tx, logged int) {
	reusable := int64(tx.DB().Stats().FreeAlloc)
	free, total, known := s.disk(tx.DB().Path())
	s.used, s.diskFull = tx.Size()-reusable+int64(logged), known && free+reusable < min(diskReserve, total/4)
}

// shortage says why the store has no room for new work, or returns "".
func (s *space) shortage(maxSize int64) string {
	switch {
	case s.used >= maxSize:
		return "it has reached max_size"
	case s.diskFull:
		return "its disk is nearly full"
	default:
		return ""
	}
}
