package embedded

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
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
const logHeader = len(generation{}) + 4 + 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// changeLog is a file of commits. Each generation writes over the last from the start, since
// a sync is quickest when the file does not grow.
type changeLog struct {
	path string
	// file is nil until open.
	file *os.File
	// generation is zero while no commit can be added.
	generation generation
	size       int
	buffer     []byte
}

// restart empties the log, once the store's file is on disk with the new generation.
func (l *changeLog) restart(g generation) { l.generation, l.size = g, 0 }

// stop keeps what is in the log as it is until the next restart.
func (l *changeLog) stop() { l.generation = generation{} }

// add writes a commit of about that many bytes and syncs it, and reports whether it has.
// After an error the commit may be there all the same, and the log is stopped.
func (l *changeLog) add(c changes, bytes int) (added bool, err error) {
	if l.generation == (generation{}) || l.size+bytes > maxLogSize {
		return false, nil
	}
	commit := c.appendTo(append(append(l.buffer[:0], l.generation[:]...), make([]byte, 8)...))
	binary.BigEndian.PutUint32(commit[logHeader-8:], uint32(len(commit)-logHeader))
	binary.BigEndian.PutUint32(commit[logHeader-4:], crc32.Checksum(commit[logHeader:], castagnoli))
	l.buffer = commit
	if err := l.write(commit); err != nil {
		l.stop()
		return false, err
	}
	l.size += len(commit)
	return true, nil
}

func (l *changeLog) write(commit []byte) error {
	if err := l.open(); err != nil {
		return err
	}
	if _, err := l.file.WriteAt(commit, int64(l.size)); err != nil {
		return err
	}
	return syncData(l.file)
}

// open opens the log unless it is open, and creates it if there is none.
func (l *changeLog) open() (err error) {
	if l.file != nil {
		return nil
	}
	if l.file, err = os.OpenFile(l.path, os.O_RDWR|os.O_CREATE, 0o600); err == nil {
		syncDir(filepath.Dir(l.path))
	}
	return err
}

// replay returns the changes that a process which did not stop cleanly has left, and their size.
func (l *changeLog) replay(g generation) (c changes, size int, err error) {
	all, err := os.ReadFile(l.path)
	if err != nil {
		return nil, 0, err
	}
	c = make(changes)
	for commit := commitAt(all, g); commit != nil && err == nil; commit = commitAt(all[size:], g) {
		size, err = size+logHeader+len(commit), c.decode(commit)
	}
	// Only the last commit can be torn, since each was synced before the next was written.
	for rest := all[size:]; err == nil && len(rest) > 0; {
		next := bytes.Index(rest[1:], g[:])
		if next < 0 {
			break
		}
		if rest = rest[1+next:]; commitAt(rest, g) != nil {
			err = errors.New("a commit fails its checksum")
		}
	}
	if err != nil {
		return nil, 0, fmt.Errorf("%s is damaged, and was left as it is (%w): restore a copy, or move it away to start without "+
			"the changes of the last second before the store stopped", l.path, err)
	}
	return c, size, nil
}

// commitAt returns the changes of the commit that b starts with, or nil if there is no whole one.
func commitAt(b []byte, g generation) []byte {
	if len(b) < logHeader || generation(b) != g {
		return nil
	}
	length, sum := binary.BigEndian.Uint32(b[logHeader-8:]), binary.BigEndian.Uint32(b[logHeader-4:])
	if b = b[logHeader:]; length == 0 || uint64(length) > uint64(len(b)) || crc32.Checksum(b[:length], castagnoli) != sum {
		return nil
	}
	return b[:length]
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
