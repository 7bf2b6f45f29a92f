package embedded

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/store"
)

const metaBucket bucket = "meta"

const (
	formatVersion = 1

	formatKey = "format"
	// logKey holds the log's generation. It is absent after a clean stop.
	logKey = "log"
)

var (
	formatWhole = strconv.Itoa(formatVersion)
	// formatWithLog keeps the first release, which reads no log, from opening a file that needs one.
	formatWithLog = formatWhole + "+log"
)

// database is the store's file, and the log in front of it. A commit is one write and one
// sync of the log, where bbolt takes a write for each page and two syncs. The changes wait
// in memory for a checkpoint, which moves them to the file and empties the log.
//
// Any goroutine can read. All else is for one at a time.
type database struct {
	file *bolt.DB
	log  changeLog

	mu sync.RWMutex
	// pending holds what is in the log, and base is the generation of the file that it lies on.
	pending changes
	base    generation

	// unsynced is set while the last checkpoint can be read, but may not be on disk.
	unsynced bool
	// logWasMissing says that the file needed a log when it was opened, and had none.
	logWasMissing bool
}

// recover checks the file's format, and takes in what is in the log. It writes nothing.
func (d *database) recover() error {
	d.log.path, d.pending = filepath.Join(filepath.Dir(d.file.Path()), LogName), make(changes)
	return d.file.View(func(tx *bolt.Tx) error {
		v := view{tx: tx}
		found := string(v.get(metaBucket, []byte(formatKey)))
		if first, _ := tx.Cursor().First(); first != nil && found != formatWhole && found != formatWithLog {
			return &store.FormatError{Store: "the store", Found: found, Known: formatVersion}
		}
		if d.base = v.generation(); d.base == (generation{}) {
			return nil
		}
		logged, size, err := d.log.replay(d.base)
		if d.logWasMissing = errors.Is(err, fs.ErrNotExist); d.logWasMissing {
			return nil
		}
		d.pending, d.log.size = logged, size
		return err
	})
}

// generation returns the file's, or zero if it needs no log.
func (v *view) generation() (g generation) {
	copy(g[:], v.get(metaBucket, []byte(logKey)))
	return g
}

// view returns a view through a transaction that has begun under mu, or in the writer.
func (d *database) view(tx *bolt.Tx) view {
	v := view{tx: tx}
	if v.generation() == d.base { // or else a checkpoint has just been made, perhaps with newer changes too
		v.layers[1] = d.pending
	}
	return v
}

// read is for a little reading, since commits wait for it.
func (d *database) read(f func(*view) error) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.file.View(func(tx *bolt.Tx) error { return f(new(d.view(tx))) })
}

// snapshot is for much reading of the named buckets, or with none named, of all.
func (d *database) snapshot(f func(*view) error, only ...bucket) error {
	d.mu.RLock()
	unlock := sync.OnceFunc(d.mu.RUnlock)
	defer unlock()
	return d.file.View(func(tx *bolt.Tx) error {
		v, copied := d.view(tx), make(changes)
		for b, values := range v.layers[1] {
			if len(only) == 0 || slices.Contains(only, b) {
				copied[b] = maps.Clone(values)
			}
		}
		v.layers[1], v.sorted = copied, make(map[bucket][]string)
		unlock()
		return f(&v)
	})
}

// commit makes changes of about that many bytes durable. After an error they can be in force
// all the same, as inForce says. logErr is a failure that a checkpoint has had to make up for.
func (d *database) commit(c changes, bytes int) (inForce bool, logErr, err error) {
	logged, logErr := d.log.add(c, bytes)
	if !logged {
		inForce, err = d.checkpoint(c, nil)
		return inForce, logErr, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending.add(c)
	return true, nil, nil
}

// checkpoint writes what is pending to the file, with more changes, and begins a new log. With
// last, which is given the transaction, it begins none.
func (d *database) checkpoint(more changes, last func(*bolt.Tx) error) (inForce bool, err error) {
	if inForce, err = d.tryCheckpoint(more, last); !inForce && d.deleteExpired(more) {
		return d.tryCheckpoint(more, last)
	}
	return inForce, err
}

// deleteExpired makes room in a file that cannot grow, and reports whether it may have. bbolt
// does not use a page again in the transaction that frees it, so this takes one of its own.
func (d *database) deleteExpired(more changes) bool {
	expired := make(changes)
	for _, c := range []changes{d.pending, more} {
		for key, value := range c[doneBucket] {
			if value == nil {
				expired.set(doneBucket, key, nil)
			}
		}
	}
	return len(expired) > 0 && d.file.Update(expired.applyTo) == nil
}

func (d *database) tryCheckpoint(more changes, last func(*bolt.Tx) error) (inForce bool, err error) {
	var next generation
	meta := map[string][]byte{formatKey: []byte(formatWhole), logKey: nil}
	if last == nil {
		rand.Read(next[:])
		next[0] |= 1
		meta[formatKey], meta[logKey] = []byte(formatWithLog), next[:]
	}
	id := 0
	err = d.file.Update(func(tx *bolt.Tx) error {
		id, d.file.AllocSize = tx.ID(), int(min(max(tx.Size()/4, smallGrowth), largeGrowth))
		if last != nil {
			if err := last(tx); err != nil {
				return err
			}
		}
		return errors.Join(d.pending.applyTo(tx), more.applyTo(tx), changes{metaBucket: meta}.applyTo(tx))
	})
	if err != nil && !d.isVisible(id) {
		return false, err
	}
	// One whose last sync has failed is in force all the same. Until another has been
	// synced, nothing is acknowledged, and the log is kept for the file as it was.
	if d.unsynced = err != nil; d.unsynced {
		d.log.stop()
	} else {
		d.log.restart(next)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending.clear()
	d.base = next
	return true, err
}

func (d *database) isVisible(id int) (visible bool) {
	_ = d.file.View(func(tx *bolt.Tx) error { // fails only if the file is closed
		visible = tx.ID() == id
		return nil
	})
	return visible
}

// close leaves everything in the file, with what last writes, or else keeps the log.
func (d *database) close(last func(*bolt.Tx) error) error {
	_, err := d.checkpoint(nil, last)
	return errors.Join(err, d.log.close(err == nil), d.file.Close())
}
