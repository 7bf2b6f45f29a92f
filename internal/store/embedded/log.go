package embedded

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// LogName is the name of the log of the changes that the store's file lacks. A clean stop removes it.
const LogName = "tollgate.log"

// maxLogSize bounds the changes that are in memory, and the pause in which they are moved to the file.
const maxLogSize = 2 << 20

// generation ties a log to one state of the file. It is random, so that nothing which
// a client has had stored can pass for a commit.
type generation [8]byte

// A commit in the log is its generation, the length of its changes, their checksum, and the changes.
const (
	commitLengthAt   = len(generation{})
	commitChecksumAt = commitLengthAt + 4
	commitHeader     = commitChecksumAt + 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// changeLog is a file with a head, and then commits. Each generation writes over the last from
// the start, since a sync is quickest when the file does not grow.
type changeLog struct {
	path string
	// file is nil until open.
	file *os.File
	// head is zero while the log must stay as it is, since the store's file on disk may still need it.
	head logHead
	// acceptsCommits says that commits can be added.
	acceptsCommits bool
	// size is the length of the commits together.
	size   int
	buffer []byte
}

// announce syncs a head which says that a checkpoint is about to give the store's file the next
// generation. A file whose generation its log does not name is then never the work of a crash.
func (l *changeLog) announce(next generation) error {
	l.head.next = next
	err := l.open()
	if err == nil {
		err = l.writeHead()
	}
	if err == nil {
		err = syncData(l.file)
	}
	if err != nil {
		l.acceptsCommits = false
	}
	return err
}

// restart empties the log, once the store's file is on disk with that seal and generation.
func (l *changeLog) restart(s seal, g generation) {
	l.head = logHead{store: s.store, tx: s.tx, generation: g}
	l.size = 0
	if g == (generation{}) {
		l.acceptsCommits = false
		return
	}
	// If this fails, the next commit makes a checkpoint, and reports what the log does then.
	err := l.writeHead()
	l.acceptsCommits = err == nil
}

// freeze keeps the log as it is until the next restart.
func (l *changeLog) freeze() {
	l.head = logHead{}
	l.acceptsCommits = false
}

func (l *changeLog) isFrozen() bool { return l.head == logHead{} }

// add writes a commit of about that many bytes and syncs it, and reports whether it has. After
// an error the commit may be there all the same, and the log takes no more until the next restart.
func (l *changeLog) add(c changes, bytes int) (added bool, err error) {
	if !l.acceptsCommits || l.size+bytes > maxLogSize {
		return false, nil
	}
	l.buffer = appendCommit(l.buffer[:0], l.head.generation, c.appendTo)
	if err := l.write(l.buffer); err != nil {
		l.acceptsCommits = false
		return false, err
	}
	return true, nil
}

func (l *changeLog) write(commit []byte) error {
	if _, err := l.file.WriteAt(commit, int64(logHeadSize+l.size)); err != nil {
		return err
	}
	if err := syncData(l.file); err != nil {
		return err
	}
	l.size += len(commit)
	l.head.acknowledged = l.size
	return l.writeHead()
}

func (l *changeLog) writeHead() error {
	l.buffer = l.head.appendTo(l.buffer[:0])
	_, err := l.file.WriteAt(l.buffer, 0)
	return err
}

// open opens the log unless it is open, and creates it if there is none.
func (l *changeLog) open() error {
	if l.file != nil {
		return nil
	}
	file, err := os.OpenFile(l.path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	l.file = file
	syncDir(filepath.Dir(l.path))
	return nil
}

// readLog returns the content of a log. It stops far past where any commit can end.
func readLog(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, 32*maxLogSize))
}

// appendCommit appends a commit of the changes that appendChanges appends.
func appendCommit(out []byte, g generation, appendChanges func([]byte) []byte) []byte {
	start := len(out)
	out = append(out, make([]byte, commitHeader)...)
	out = appendChanges(out)

	header, body := out[start:start+commitHeader], out[start+commitHeader:]
	copy(header, g[:])
	binary.BigEndian.PutUint32(header[commitLengthAt:], uint32(len(body)))
	binary.BigEndian.PutUint32(header[commitChecksumAt:], crc32.Checksum(body, castagnoli))
	return out
}

// commitAt returns the changes of the commit that b starts with, or nil if b starts with no whole commit.
func commitAt(b []byte, g generation) []byte {
	if len(b) < commitHeader || generation(b) != g {
		return nil
	}
	length := binary.BigEndian.Uint32(b[commitLengthAt:])
	checksum := binary.BigEndian.Uint32(b[commitChecksumAt:])
	rest := b[commitHeader:]
	if length == 0 || uint64(length) > uint64(len(rest)) {
		return nil
	}
	body := rest[:length]
	if crc32.Checksum(body, castagnoli) != checksum {
		return nil
	}
	return body
}

// hasCommit reports whether there is a whole commit anywhere in b.
func hasCommit(b []byte, g generation) bool {
	for at := bytes.Index(b, g[:]); at >= 0; at = bytes.Index(b, g[:]) {
		if commitAt(b[at:], g) != nil {
			return true
		}
		b = b[at+1:]
	}
	return false
}

// startsLikeCommit reports whether b starts with either half of a generation. What an older
// generation has left behind does not.
func startsLikeCommit(b []byte, g generation) bool {
	const half = len(g) / 2
	return bytes.HasPrefix(b, g[:half]) || (len(b) > half && bytes.HasPrefix(b[half:], g[half:]))
}

// close closes the log, and removes it if the store's file has all of it.
func (l *changeLog) close(remove bool) (err error) {
	if l.file != nil {
		err = l.file.Close()
	}
	if remove {
		if removeErr := os.Remove(l.path); !errors.Is(removeErr, fs.ErrNotExist) {
			err = errors.Join(err, removeErr)
		}
	}
	return err
}
