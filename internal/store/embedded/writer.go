package embedded

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	// timeout bounds a request's wait for the disk.
	timeout = 5 * time.Second

	maxBatch = 1024
	// A commit is dear enough to be worth several yields before it.
	maxYields = 4

	// failurePause is how long the store takes nothing new after a commit has
	// failed. A small claim might fit where its response would not.
	failurePause = time.Second
)

var (
	errTimeout = errors.New("the disk did not answer in time")
	errClosed  = fmt.Errorf("the store is closed: %w", background.ErrNotSent)
)

// fullError says why the store has no room.
type fullError string

func (cause fullError) Error() string { return "the store takes nothing new: " + string(cause) }
func (fullError) Unwrap() error       { return background.ErrNotSent }

// writer makes every change to the file. Whatever has queued up during one
// commit shares the next, so the cost of syncing is spread under load, and a lone
// change never waits for a batch to fill.
type writer struct {
	db      *bolt.DB
	router  *outbox.Router
	jobs    chan *job
	closing chan struct{}
	closed  chan struct{}
	maxSize atomic.Int64

	log       *zap.Logger
	sometimes rate.Sometimes

	// These belong to the writer's goroutine.
	failedAt time.Time
	// unsynced is set while the last commit can be read, but may not be on disk.
	unsynced bool
	space    space
}

type job struct {
	run  func(*batch) error
	err  error
	done chan struct{}
}

// batch is a write transaction that jobs share. A job must do all its checks
// before its first change, and may be run again in another batch.
type batch struct {
	tx *bolt.Tx
	// now is in Unix milliseconds.
	now    int64
	writer *writer
	// routes stay the same for the whole commit.
	routes []*outbox.Route

	dirty     bool
	err       error
	committed []func()
	// settled holds the expiry of each record that became done in this batch.
	settled map[idempotency.ID]int64
	books   map[string]*book
}

func (b *batch) put(bucket *bolt.Bucket, key, value []byte) {
	b.dirty, b.err = true, errors.Join(b.err, bucket.Put(key, value))
}

func (b *batch) delete(bucket *bolt.Bucket, key []byte) {
	b.dirty, b.err = true, errors.Join(b.err, bucket.Delete(key))
}

// onCommit calls f once the batch is on disk, before any of its jobs returns.
func (b *batch) onCommit(f func()) { b.committed = append(b.committed, f) }

// admit returns an error unless there is room for a new operation.
func (b *batch) admit() error { return b.admitBelow(b.writer.maxSize.Load()) }

// admitSmall is admit for new work that max_size does not stop. It must still leave the
// disk's reserve to settlements and revocations.
func (b *batch) admitSmall() error { return b.admitBelow(math.MaxInt64) }

func (b *batch) admitBelow(maxSize int64) error {
	w := b.writer
	cause := w.space.shortage(b.tx, maxSize)
	if cause == "" && time.Since(w.failedAt) < failurePause {
		cause = "the last write failed"
	}
	if cause == "" {
		return nil
	}
	w.sometimes.Do(func() { w.log.Error("the store takes no new operations", zap.String("cause", cause)) })
	metrics.StoreErrors.Inc()
	return fullError(cause)
}

func newWriter(db *bolt.DB, router *outbox.Router, log *zap.Logger) *writer {
	w := &writer{
		db:        db,
		router:    router,
		jobs:      make(chan *job, maxBatch),
		closing:   make(chan struct{}),
		closed:    make(chan struct{}),
		log:       log.With(zap.String("file", db.Path())),
		sometimes: rate.Sometimes{Interval: time.Minute},
		space:     space{disk: diskSpace},
	}
	w.maxSize.Store(DefaultMaxSize)
	go w.loop()
	return w
}

// do runs a job and waits until its changes are on disk. After an error the job
// may still be running, so what it sets must not be read.
func (w *writer) do(ctx context.Context, run func(*batch) error) error {
	budget, start := store.BudgetOf(ctx), time.Now()
	defer func() { budget.Spend(time.Since(start)) }()
	timer := time.NewTimer(budget.Left(timeout))
	defer timer.Stop()

	j := &job{run: run, done: make(chan struct{})}
	select {
	case w.jobs <- j:
	case <-w.closed:
		return errClosed
	case <-timer.C:
		return w.report(errors.Join(errTimeout, background.ErrNotSent))
	}
	return w.await(j, timer.C)
}

func (w *writer) await(j *job, expired <-chan time.Time) error {
	select {
	case <-j.done:
		return j.err
	case <-w.closed:
		select {
		case <-j.done: // in the last commit
			return j.err
		default:
			return errClosed
		}
	case <-expired:
		return w.report(errTimeout)
	}
}

func (w *writer) report(err error) error {
	metrics.StoreErrors.Inc()
	w.sometimes.Do(func() { w.log.Error("writing to the store failed", zap.Error(err)) })
	return err
}

func (w *writer) loop() {
	defer close(w.closed)
	jobs := make([]*job, 0, maxBatch)
	var yielder store.Yielder
	for {
		select {
		case j := <-w.jobs:
			jobs = append(jobs[:0], j)
		case <-w.closing:
			return
		}
		yielder.Yield(maxYields, func() int { return len(w.jobs) })
		for len(jobs) < maxBatch && len(w.jobs) > 0 {
			jobs = append(jobs, <-w.jobs)
		}
		w.finish(jobs)
		clear(jobs)
	}
}

func (w *writer) finish(jobs []*job) {
	err := w.commit(jobs)
	if err != nil {
		w.failedAt = time.Now()
	}
	for i, j := range jobs {
		switch {
		case err == nil:
		case len(jobs) > 1:
			// One response that does not fit must not fail the others, or the
			// expiry that would make room for it.
			w.finish(jobs[i : i+1])
			continue
		default:
			j.err = w.report(err)
		}
		close(j.done)
	}
}

func (w *writer) commit(jobs []*job) error {
	tx, err := w.db.Begin(true)
	if err != nil {
		return err
	}
	b := &batch{tx: tx, now: time.Now().UnixMilli(), writer: w, routes: w.router.Routes()}
	for _, j := range jobs {
		j.err = j.run(b)
	}
	b.saveBooks()
	if b.err != nil || !b.dirty && !w.unsynced {
		return errors.Join(b.err, tx.Rollback())
	}
	w.db.AllocSize = int(min(max(tx.Size()/4, smallGrowth), largeGrowth))
	defer metrics.StoreTook(time.Now())
	id := tx.ID()
	if err = tx.Commit(); err != nil && !w.isVisible(id) {
		return err
	}
	// A commit whose last sync has failed is in force all the same, so what is in memory must
	// follow it. Nothing is acknowledged until another has been synced.
	w.unsynced = err != nil
	for _, f := range b.committed {
		f()
	}
	return err
}

func (w *writer) isVisible(id int) (visible bool) {
	_ = w.db.View(func(tx *bolt.Tx) error { // fails only if the file is closed
		visible = tx.ID() == id
		return nil
	})
	return visible
}

func (w *writer) close() {
	close(w.closing)
	<-w.closed
}
