package embedded

import (
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"path/filepath"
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

var errInUse = errors.New("it is in use by another process: stop that one, or give this one its own directory")

// openFile opens a store's file, or creates it if there is none. It writes nothing to a file that is there.
func openFile(path string) (*bolt.DB, inspection, error) {
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = createFile(path)
	}
	if err != nil {
		return nil, inspection{}, explainLock(err)
	}
	found, err := inspect(path)
	if err != nil {
		return nil, found, explainLock(err)
	}
	db, err := openToWrite(path)
	return db, found, explainLock(err)
}

// explainLock turns bbolt's timeout into what it means to the operator.
func explainLock(err error) error {
	if errors.Is(err, bolterrors.ErrTimeout) {
		return errInUse
	}
	return err
}

func openToWrite(path string) (*bolt.DB, error) {
	// The list of free pages is rebuilt here, so that no commit has to write it.
	opts := bolt.Options{
		Timeout: lockTimeout, NoFreelistSync: true, FreelistType: bolt.FreelistMapType, InitialMmapSize: mapSize(),
	}
	db, err := bolt.Open(path, 0o600, &opts)
	if errors.Is(err, syscall.ENOMEM) { // under ulimit -v
		opts.InitialMmapSize = 0
		return bolt.Open(path, 0o600, &opts)
	}
	return db, err
}

// createFile makes an empty store under another name first, so that a crash leaves a whole file or none.
func createFile(path string) error {
	dir := filepath.Dir(path)
	if log := filepath.Join(dir, LogName); exists(log) {
		return fmt.Errorf("it is missing, but its log is there, and was left as it is: put the file back, or restore "+
			"a backup into an empty directory. To start with an empty store, move %s away", log)
	}
	draft, err := os.CreateTemp(dir, FileName+".new-*")
	if err != nil {
		return err
	}
	defer syncDir(dir)
	defer os.Remove(draft.Name())
	if err := errors.Join(draft.Close(), initFile(draft.Name())); err != nil {
		return err
	}
	// A rename could replace the file that another process has just made.
	if os.Link(draft.Name(), path) != nil {
		return initFile(path) // there is such a file, or the file system has no links
	}
	return nil
}

func initFile(path string) error {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: lockTimeout, NoFreelistSync: true})
	if err != nil {
		return err
	}
	return db.Close()
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// mapSize is how much address space is reserved for the file. To map more, a commit
// must wait for every reader, and an export can take minutes.
func mapSize() int {
	if runtime.GOOS == "windows" { // where the file itself would grow to this
		return 0
	}
	const is64Bit = bits.UintSize / 64 // 1 or 0
	return is64Bit * (64 << 30)
}

func damaged(cause any) error {
	return fmt.Errorf("the store is damaged, and was left as it is (%v): "+
		"restore a backup into an empty directory", cause)
}

// catchDamage is deferred around reads: bbolt panics, or faults in its memory map,
// on some kinds of damage.
func catchDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		*err = damaged(cause)
	}
}

// inspect reads all of the file, under a lock that keeps writers out.
func inspect(path string) (found inspection, err error) {
	defer catchDamage(&err, debug.SetPanicOnFault(true))
	file, err := os.Open(path)
	if err != nil {
		return found, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() == 0 {
		return found, damaged("it is empty") // which bbolt would take for a new store
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: lockTimeout, ReadOnly: true})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return found, err
	}
	if err != nil {
		return found, damaged(err)
	}
	defer db.Close()
	info, err := file.Stat() // again, since the last owner may have added to it meanwhile
	if err != nil {
		return found, err
	}
	found, err = inspectPages(file, info.Size(), db.Info().PageSize)
	if err != nil {
		return found, damaged(err)
	}
	return found, nil
}

// syncDir makes a new file's name as durable as its content, where the system can.
func syncDir(dir string) {
	if d, err := os.Open(dir); err == nil {
		_ = d.Sync()
		_ = d.Close()
	}
}
