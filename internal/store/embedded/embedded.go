// Package embedded is the store that needs no set-up: one bbolt file, and rate
// windows in memory.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

// FileName is the name of the store's file in its directory.
const FileName = "tollgate.db"

// DefaultMaxSize is the size at which a store takes no new operations, unless another is set.
const DefaultMaxSize = 10 << 30

const (
	formatVersion = 1

	expireEvery = time.Second
	sweepEvery  = 5 * time.Second
)

var (
	metaBucket = []byte("meta")
	formatKey  = []byte("format")
)

// Store implements store.Store.
type Store struct {
	*catalog.Catalog
	*limit.Memory
	*abuse.LocalRhythms

	db     *bolt.DB
	writer *writer
	done   doneIndex
	router *outbox.Router
	queued queueCounts

	stop       context.CancelFunc
	background sync.WaitGroup
}

var _ store.Store = (*Store)(nil)

// Open opens the store in dir, and creates it if there is none.
func Open(dir string, router *outbox.Router, log *zap.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("creating the store's directory: %w", err)
	}
	path := filepath.Join(dir, FileName)
	db, err := openFile(path)
	if err != nil {
		return nil, err
	}
	s := &Store{db: db, router: router, LocalRhythms: abuse.NewLocalRhythms(), Memory: limit.NewMemory(limit.SteadyClock())}
	if err := s.load(); err != nil {
		_ = db.Close() // the first error is the cause
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	syncDir(dir)
	s.writer = newWriter(s.db, router, log)
	s.Catalog = catalog.New(documents{s}, catalog.NewEpochs())

	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.background.Go(func() { background.Every(ctx, expireEvery, func() { s.expireDone(ctx) }) })
	s.background.Go(func() { background.Every(ctx, sweepEvery, func() { s.Sweep(); s.sweepOpen(ctx) }) })
	s.background.Go(func() { s.Maintain(ctx) })
	return s, nil
}

func (s *Store) load() (err error) {
	defer catchDamage(&err, debug.SetPanicOnFault(true))
	if err := s.prepare(); err != nil {
		return err
	}
	// If the disk is full, their leases lapse instead, and what is stored still replays.
	_ = s.db.Update(orphanRunning)
	return s.db.View(func(tx *bolt.Tx) error {
		s.done.load(tx)
		return errors.Join(s.queued.load(tx), s.loadWindows(tx))
	})
}

// prepare checks the file's format, and writes only if the file lacks a bucket.
func (s *Store) prepare() error {
	version := strconv.Itoa(formatVersion)
	missing := [][]byte{
		metaBucket, openBucket, doneBucket, windowBucket, ledgerBucket, tallyBucket, grantBucket, eventBucket,
		blockBucket, blockKeyBucket, blockExpiryBucket,
	}
	for _, table := range catalog.Tables {
		missing = append(missing, []byte(table))
	}
	err := s.db.View(func(tx *bolt.Tx) error {
		missing = slices.DeleteFunc(missing, func(name []byte) bool { return tx.Bucket(name) != nil })
		var found []byte
		if meta := tx.Bucket(metaBucket); meta != nil {
			found = meta.Get(formatKey)
		}
		if first, _ := tx.Cursor().First(); first != nil && string(found) != version {
			return &store.FormatError{Store: "the store", Found: string(found), Known: formatVersion}
		}
		return nil
	})
	if err != nil || len(missing) == 0 {
		return err
	}
	return s.db.Update(func(tx *bolt.Tx) error {
		for _, name := range missing {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		return tx.Bucket(metaBucket).Put(formatKey, []byte(version))
	})
}

// SetMaxSize sets the size at which the store takes no new operations.
func (s *Store) SetMaxSize(bytes int64) { s.writer.maxSize.Store(bytes) }

// Health implements store.Store.
func (s *Store) Health(ctx context.Context) store.Health {
	return store.Health{Kind: "embedded", Err: s.writer.do(ctx, (*batch).admit)}
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.stop()
	s.background.Wait()
	s.SaveKeyUses(context.Background())
	s.writer.close()
	return errors.Join(s.db.Update(s.saveWindows), s.db.Close())
}
