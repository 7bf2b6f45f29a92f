package embedded

import (
	"cmp"
	"crypto/rand"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	bolt "go.etcd.io/bbolt"
)

const metaBucket bucket = "meta"

const (
	formatVersion = 1

	formatKey = "format"
	// logKey holds the log's generation. It is absent while the file needs no log, as after a clean stop.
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
// Any goroutine can read. All else is for one goroutine at a time.
type database struct {
	file *bolt.DB
	log  changeLog

	mu sync.RWMutex
	// pending holds what is in the log, and base is the generation of the file that it lies on.
	pending changes
	base    generation

	// unsynced is set while the last checkpoint can be read, but may not be on disk.
	unsynced bool
	// seal has the file's digest as it is. sealed says that the file has that seal too.
	seal   seal
	sealed bool
	// announceErr is why the last checkpoint could begin no log.
	announceErr error
}

// recover takes in what is in the log of a file that has just been opened, unless data is lost.
// It writes nothing, and returns what the operator is to be warned of.
func (d *database) recover(found inspection) (warnings []string, err error) {
	d.log.path = d.beside(LogName)
	r := recovery{found: found}
	err = d.file.View(func(tx *bolt.Tx) error {
		if uint64(tx.ID()) != found.tx {
			return errInUse // which wrote to it after the inspection
		}
		return r.checkFile(&view{tx: tx})
	})
	if err == nil {
		err = r.checkLog(d.log.path)
	}
	if err != nil {
		return nil, err
	}
	d.base = r.base
	d.pending = r.pending
	d.log.size = r.logged
	d.seal = seal{store: r.seal.store, digest: found.digest}
	d.sealed = r.sealed
	return r.verdict(d.beside(AcceptLossName))
}

// begin makes the first writes after recover. One checkpoint frees the file of the log that it
// was found with, and a second begins a new log.
func (d *database) begin() error {
	for range 2 {
		if _, err := d.checkpoint(nil, nil); err != nil {
			return err
		}
	}
	_ = os.Remove(d.beside(AcceptLossName)) // the file is seldom there, and each start that uses it warns
	return nil
}

func (d *database) beside(name string) string {
	return filepath.Join(filepath.Dir(d.file.Path()), name)
}

// generation returns the file's generation, or zero if the file needs no log.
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
		v := d.view(tx)
		copied := make(changes)
		for b, values := range v.layers[1] {
			if len(only) == 0 || slices.Contains(only, b) {
				copied[b] = maps.Clone(values)
			}
		}
		v.layers[1] = copied
		v.sorted = make(map[bucket][]string)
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
		return inForce, cmp.Or(logErr, d.announceErr), err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending.add(c)
	return true, nil, nil
}

// checkpoint writes what is pending to the file, with more changes, and begins a new log. With
// last, which is given the transaction, it begins none. Nor does it if the log cannot be written to.
func (d *database) checkpoint(more changes, last func(*update) error) (inForce bool, err error) {
	inForce, err = d.tryCheckpoint(more, last)
	if !inForce && d.deleteExpired(more) {
		return d.tryCheckpoint(more, last)
	}
	return inForce, err
}

// deleteExpired makes room in a file that cannot grow, and reports whether it may have. bbolt
// does not use a page again in the transaction that frees it, so this takes a transaction of its own.
func (d *database) deleteExpired(more changes) bool {
	expired := make(changes)
	for _, c := range []changes{d.pending, more} {
		for key, value := range c[doneBucket] {
			if value == nil {
				expired.set(doneBucket, key, nil)
			}
		}
	}
	if len(expired) == 0 {
		return false
	}
	// An earlier release's file gets no seal while it needs that release's log.
	_, err := d.update(d.sealed, func(u *update) error { return u.apply(expired) })
	return err == nil
}

func (d *database) tryCheckpoint(more changes, last func(*update) error) (inForce bool, err error) {
	var next generation
	if last == nil {
		next = d.announceLog()
	}
	meta := map[string][]byte{formatKey: []byte(formatWhole), logKey: nil}
	if next != (generation{}) {
		meta[formatKey] = []byte(formatWithLog)
		meta[logKey] = next[:]
	}
	inForce, err = d.update(true, func(u *update) error {
		if last != nil {
			if err := last(u); err != nil {
				return err
			}
		}
		return errors.Join(u.apply(d.pending), u.apply(more), u.apply(changes{metaBucket: meta}))
	})
	if !inForce {
		return false, err
	}
	// A checkpoint whose last sync has failed is in force all the same. Until another has been
	// synced, nothing is acknowledged, and the log is kept for the file as it was.
	d.unsynced = err != nil
	if d.unsynced {
		d.log.freeze()
	} else {
		d.log.restart(d.seal, next)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending.clear()
	d.base = next
	return true, err
}

// announceLog returns the generation of the log that is to follow a checkpoint, or zero if none can.
func (d *database) announceLog() (next generation) {
	if d.log.isFrozen() {
		return generation{}
	}
	rand.Read(next[:])
	next[0] |= 1 // so that it is never zero
	d.announceErr = d.log.announce(next)
	if d.announceErr != nil {
		return generation{}
	}
	return next
}

// update runs a transaction, which can be in force even after an error.
func (d *database) update(withSeal bool, write func(*update) error) (inForce bool, err error) {
	next := seal{store: d.seal.store}
	err = d.file.Update(func(tx *bolt.Tx) error {
		next.tx = uint64(tx.ID())
		d.file.AllocSize = int(min(max(tx.Size()/4, smallGrowth), largeGrowth))
		u := update{tx: tx, digest: d.seal.digest}
		err := write(&u)
		next.digest = u.digest
		if err != nil || !withSeal {
			return err
		}
		return findBucket(tx, metaBucket).Put([]byte(sealKey), next.encode())
	})
	if err != nil && !d.isVisible(next.tx) {
		return false, err
	}
	d.seal, d.sealed = next, withSeal
	return true, err
}

func (d *database) isVisible(id uint64) (visible bool) {
	_ = d.file.View(func(tx *bolt.Tx) error { // fails only if the file is closed
		visible = uint64(tx.ID()) == id
		return nil
	})
	return visible
}

// close leaves everything in the file, with what last writes, or else keeps the log.
func (d *database) close(last func(*update) error) error {
	_, err := d.checkpoint(nil, last)
	return errors.Join(err, d.log.close(err == nil), d.file.Close())
}
