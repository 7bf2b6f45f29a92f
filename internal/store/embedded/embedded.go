// Package embedded is the store that needs no set-up: one bbolt file with a log in
// front of it, and rate windows and holds in memory.
package embedded

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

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
	expireEvery = time.Second
	sweepEvery  = 5 * time.Second
)

const missingLog = "the store did not stop cleanly and " + LogName + " was missing, so the changes of its last second may be lost"

// Store implements store.Store.
type Store struct {
	*catalog.Catalog
	*limit.Memory
	*abuse.LocalRhythms
	limit.LocalSlots

	db     database
	books  books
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
	file, err := openFile(path)
	if err != nil {
		return nil, err
	}
	s := &Store{db: database{file: file}, router: router, LocalRhythms: abuse.NewLocalRhythms(), Memory: limit.NewMemory(limit.SteadyClock())}
	if err := s.load(); err != nil {
		_ = file.Close() // the first error is the cause
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	if s.db.logWasMissing {
		log.Warn(missingLog, zap.String("file", path))
	}
	s.books = books{db: &s.db, of: make(map[string]*book)}
	s.writer = newWriter(&s.db, &s.books, router, log)
	// If the disk is full, their leases lapse instead, and what is stored still replays.
	_ = s.writer.do(context.Background(), orphanRunning)
	epochs := catalog.NewEpochs()
	s.Catalog = catalog.New(documents{s, epochs}, epochs)

	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.background.Go(func() { background.Every(ctx, expireEvery, func() { s.expireDone(ctx) }) })
	s.background.Go(func() { background.Every(ctx, sweepEvery, func() { s.sweep(ctx) }) })
	s.background.Go(func() { background.Every(ctx, expireCountsEvery, func() { s.expireCounts(ctx, time.Now()) }) })
	s.background.Go(func() { s.Maintain(ctx) })
	return s, nil
}

func (s *Store) load() (err error) {
	defer catchDamage(&err, debug.SetPanicOnFault(true))
	if err := s.db.recover(); err != nil {
		return err
	}
	err = s.db.read(func(v *view) error {
		s.done.load(v)
		s.queued.load(v)
		return s.loadWindows(v)
	})
	if err != nil {
		return err
	}
	// If the disk is full, what is stored can still be read. The first commit tries these again, and says why they fail.
	_ = s.db.log.open()
	_, _ = s.db.checkpoint(nil, nil)
	return nil
}

func (s *Store) sweep(ctx context.Context) {
	s.Sweep()
	s.books.sweep(time.Now().UnixMilli())
	s.sweepOpen(ctx)
}

// SetMaxSize sets the size at which the store takes no new operations.
func (s *Store) SetMaxSize(bytes int64) { s.writer.maxSize.Store(bytes) }

// Health implements store.Store.
func (s *Store) Health(ctx context.Context) store.Health {
	health := store.Health{Kind: "embedded", Err: s.writer.do(ctx, (*batch).admit)}
	if s.db.logWasMissing {
		health.Warnings = []string{missingLog}
	}
	return health
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.stop()
	s.background.Wait()
	s.SaveKeyUses(context.Background())
	s.writer.close()
	return s.db.close(s.saveWindows)
}
