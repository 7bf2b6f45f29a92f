// Package embedded is the store that needs no set-up: one bbolt file with a log in
// front of it, and rate windows and holds in memory.
package embedded

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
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

// Store implements store.Store.
type Store struct {
	*catalog.Catalog
	*limit.Memory
	*abuse.LocalRhythms
	limit.LocalSlots

	db       database
	books    books
	writer   *writer
	done     doneIndex
	router   *outbox.Router
	queued   queueCounts
	holdings room.Count
	// warnings are of what the start found lost, or in doubt.
	warnings []string

	stop       context.CancelFunc
	background sync.WaitGroup
}

var _ store.Store = (*Store)(nil)

// Dir is the store.Spec of an embedded store: its directory alone, since the file can be opened only once.
type Dir string

// Open implements store.Spec.
func (dir Dir) Open(router *outbox.Router, log *zap.Logger) (store.Store, error) {
	return Open(string(dir), router, log)
}

// Open opens the store in dir, and creates it if there is none.
func Open(dir string, router *outbox.Router, log *zap.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("creating the store's directory: %w", err)
	}
	path := filepath.Join(dir, FileName)
	file, found, err := openFile(path)
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	s := &Store{
		Memory:       limit.NewMemory(limit.SteadyClock()),
		LocalRhythms: abuse.NewLocalRhythms(),
		db:           database{file: file},
		router:       router,
	}
	if err := s.load(found); err != nil {
		_ = file.Close() // the first error is the cause
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	for _, warning := range s.warnings {
		log.Warn(warning, zap.String("file", path))
	}
	// If the disk is full, what is stored can still be read. The first commit tries again, and says why it fails.
	_ = s.db.begin()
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

// load writes nothing.
func (s *Store) load(found inspection) (err error) {
	defer catchDamage(&err, debug.SetPanicOnFault(true))
	s.warnings, err = s.db.recover(found)
	if err != nil {
		return err
	}
	return s.db.read(func(v *view) error {
		s.done.load(v)
		s.queued.load(v)
		s.loadHoldings(v)
		return s.loadWindows(v)
	})
}

func (s *Store) sweep(ctx context.Context) {
	s.Sweep()
	s.books.sweep(time.Now().UnixMilli())
	s.holdings.Sweep(time.Now())
	s.sweepOpen(ctx)
}

// Configure implements store.Store.
func (s *Store) Configure(settings store.Settings) {
	s.SetAuditRetention(settings.AuditRetention)
	s.SetPlans(settings.Plans)
	s.SetMaxSize(settings.MaxSize)
}

// SetMaxSize sets the size at which the store takes no new operations.
func (s *Store) SetMaxSize(bytes int64) { s.writer.maxSize.Store(bytes) }

// Health implements store.Store.
func (s *Store) Health(ctx context.Context) store.Health {
	return store.Health{Kind: "embedded", Err: s.writer.do(ctx, (*batch).admit), Warnings: slices.Clone(s.warnings)}
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.stop()
	s.background.Wait()
	s.SaveKeyUses(context.Background())
	s.writer.close()
	return s.db.close(s.saveWindows)
}
