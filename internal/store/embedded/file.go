package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// lockTimeout bounds the wait for another process to let go of the file.
	lockTimeout = 3 * time.Second
	// The file grows by a quarter of itself, within these bounds.
	smallGrowth = 256 << 10
	largeGrowth = 16 << 20
)

// openFile opens a store's file, or creates it if there is none. It writes nothing
// to one that is damaged.
func openFile(path string) (*bolt.DB, error) {
	var db *bolt.DB
	err := inspect(path)
	if err == nil {
		// The list of free pages is rebuilt here, so that no commit has to write it.
		opts := bolt.Options{Timeout: lockTimeout, NoFreelistSync: true, FreelistType: bolt.FreelistMapType, InitialMmapSize: mapSize()}
		if db, err = bolt.Open(path, 0o600, &opts); errors.Is(err, syscall.ENOMEM) { // under ulimit -v
			opts.InitialMmapSize = 0
			db, err = bolt.Open(path, 0o600, &opts)
		}
	}
	switch {
	case err == nil:
		db.AllocSize = smallGrowth
		return db, nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another process: stop that one, or give this one its own directory", path)
	default:
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
}

// mapSize is how much address space is reserved for the file. To map more, a commit
// must wait for every reader, and an export can take minutes.
func mapSize() int {
	if runtime.GOOS == "windows" { // where the file itself would grow to this
		return 0
	}
	return bits.UintSize / 64 * 64 << 30
}

func damaged(cause any) error {
	return fmt.Errorf("the file is damaged, and was left as it is (%v): restore a copy, or move it away to start with an empty store", cause)
}

// catchDamage is deferred around reads: bbolt panics, or faults in its memory map,
// on some kinds of damage.
func catchDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		*err = damaged(cause)
	}
}

// inspect reads the file's structure. To open it for writing, bbolt does the same in
// a goroutine of its own, where damage would end the process.
func inspect(path string) (err error) {
	defer catchDamage(&err, debug.SetPanicOnFault(true))
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Size() == 0:
		return damaged("it is empty") // which bbolt would take for a new store
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: lockTimeout, ReadOnly: true})
	if errors.Is(err, bolterrors.ErrTimeout) || errors.Is(err, fs.ErrPermission) {
		return err
	} else if err != nil {
		return damaged(err)
	}
	defer db.Close()
	return db.View(func(tx *bolt.Tx) error {
		// Its size is read again, since the last owner may have added to it meanwhile.
		if info, err := os.Stat(path); err == nil && info.Size() < tx.Size() {
			return damaged("it is cut short")
		}
		return inspectBucket(tx.Cursor().Bucket())
	})
}

func inspectBucket(bucket *bolt.Bucket) error {
	var last []byte
	return bucket.ForEach(func(key, value []byte) error {
		if bytes.Compare(last, key) >= 0 {
			return damaged("its records are out of order")
		}
		if last = key; value == nil && bucket.Bucket(key) != nil {
			return inspectBucket(bucket.Bucket(key))
		}
		return nil
	})
}

// syncDir makes a new file's name as durable as its content, where the system can.
func syncDir(dir string) {
	if d, err := os.Open(dir); err == nil {
		_ = d.Sync()
		_ = d.Close()
	}
}
