package embedded

import (
	"encoding/binary"
)

// logHead starts the log. It says which state of the file the log belongs to, and how much of
// the log must be there.
type logHead struct {
	// store and tx are from the seal of the checkpoint that the log follows.
	store, tx uint64
	// generation belongs to that checkpoint, and next to the checkpoint that is under way, if any.
	generation, next generation
	// acknowledged is the size of the commits that have been synced. It is written after
	// each sync and has no sync of its own, so a power cut can leave it one commit behind.
	acknowledged int
}

// The head has the form of a commit that changes nothing, so that a release which knows of no head
// can still read the log: its fields are the name of a bucket that has no changes.
const (
	headFields  = 8 + 8 + len(generation{}) + 4
	logHeadSize = commitHeader + 1 + headFields + 1
)

func (h logHead) appendTo(out []byte) []byte {
	return appendCommit(out, h.generation, func(out []byte) []byte {
		out = append(out, byte(headFields))
		out = binary.BigEndian.AppendUint64(out, h.store)
		out = binary.BigEndian.AppendUint64(out, h.tx)
		out = append(out, h.next[:]...)
		out = binary.BigEndian.AppendUint32(out, uint32(h.acknowledged))
		return append(out, 0)
	})
}

// decodeLogHead returns the head that a log starts with, if it has a whole one.
func decodeLogHead(log []byte) (h logHead, whole bool) {
	if len(log) < logHeadSize {
		return h, false
	}
	b := commitAt(log, generation(log))
	if len(b) != logHeadSize-commitHeader || int(b[0]) != headFields {
		return h, false
	}
	return logHead{
		generation:   generation(log),
		store:        binary.BigEndian.Uint64(b[1:]),
		tx:           binary.BigEndian.Uint64(b[9:]),
		next:         generation(b[17:]),
		acknowledged: int(binary.BigEndian.Uint32(b[25:])),
	}, true
}
