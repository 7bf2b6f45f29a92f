package embedded

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	// timeout bounds a request's wait for the disk.
	timeout = 5 * time.Second

	maxBatch = 1024

	// failurePause is how long the store takes nothing new after a commit has
	// failed. A small claim might fit where its response would not.
	failurePause = time.Second
	// While a commit has lasted longer than slowCommit, new work waits for it.
	slowCommit = 250 * time.Millisecond

	// checkpointEvery bounds how far the file is behind the log.
	checkpointEvery = time.Second
)

var (
	errTimeout = errors.New("the disk did not answer in time")
	errClosed  = fmt.Errorf("the store is closed: %w", storeerr.ErrNotSent)
)

// fullError says why the store has no room.
type fullError string

func (cause fullError) Error() string { return "the store takes nothing new: " + string(cause) }
func (fullError) Unwrap() error       { return storeerr.ErrNotSent }

// writer makes every change to the store. Whatever has queued up during one
// commit shares the next, so the cost of syncing is spread under load, and a lone
// change never waits for a batch to fill.
type writer struct {
	db        *database
	books     *books
	router    *outbox.Router
	jobs      chan *job
	turns     *store.Turns
	deadlines store.Deadlines
	closing   chan struct{}
	closed    chan struct{}
	maxSize   atomic.Int64
	// refusing says that the last commit found no room even for small work. busySince is
	// when the writer began what it is doing, in Unix milliseconds, or zero.
	refusing  atomic.Bool
	busySince atomic.Int64

	log       *zap.Logger
	sometimes rate.Sometimes

	// These belong to the writer's goroutine.
	failedAt time.Time
	space    space
	changes  changes
}

type job struct {
	run  func(*batch) error
	err  error
	done chan struct{}
}

func newWriter(db *database, books *books, router *outbox.Router, log *zap.Logger) *writer {
	w := &writer{
		db:        db,
		books:     books,
		router:    router,
		jobs:      make(chan *job, maxBatch),
		turns:     store.NewTurns(),
		closing:   make(chan struct{}),
		closed:    make(chan struct{}),
		log:       log.With(zap.String("file", db.file.Path())),
		sometimes: rate.Sometimes{Interval: time.Minute},
		space:     space{disk: diskSpace},
		changes:   make(changes),
	}
	w.maxSize.Store(DefaultMaxSize)
	go w.loop()
	return w
}

// shortage says why the store takes no new work, or returns "".
func (w *writer) shortage(maxSize int64) string {
	cause := w.space.shortage(maxSize)
	if cause == "" && !w.failedAt.IsZero() && time.Since(w.failedAt) < failurePause {
		return "the last write failed"
	}
	return cause
}

func (w *writer) admitBelow(maxSize int64) error {
	cause := w.shortage(maxSize)
	if cause == "" {
		return nil
	}
	w.sometimes.Do(func() { w.log.Error("the store takes no new operations", zap.String("cause", cause)) })
	metrics.StoreErrors.Inc()
	return fullError(cause)
}

// isStruggling reports whether work that needs no commit yet should ask the writer all the same.
func (w *writer) isStruggling() bool {
	since := w.busySince.Load()
	isSlow := since != 0 && time.Now().UnixMilli()-since > slowCommit.Milliseconds()
	return w.refusing.Load() || isSlow
}

// doFor is do, in an owner's turn, for a job that stores a response of responseBytes, or none.
func (w *writer) doFor(ctx context.Context, owner string, responseBytes int, run func(*batch) error) error {
	budget := store.BudgetOf(ctx)
	turn, err := w.turns.Take(budget, owner, responseBytes)
	if err != nil {
		return err
	}
	defer turn.End()
	return w.do(budget, run)
}

// do runs a job and waits until its changes are on disk. After an error the job
// may still be running, so what it sets must not be read.
func (w *writer) do(ctx context.Context, run func(*batch) error) error {
	budget := store.BudgetOf(ctx)
	start := time.Now()
	defer func() { budget.Spend(time.Since(start)) }()
	expired := w.deadlines.After(start, max(budget.Left(timeout), 0))

	j := &job{run: run, done: make(chan struct{})}
	// If there is room the job is queued, even with no time left.
	select {
	case w.jobs <- j:
		return w.await(j, expired)
	default:
	}
	select {
	case w.jobs <- j:
		return w.await(j, expired)
	case <-w.closed:
		return errClosed
	case <-expired:
		return w.report(errors.Join(errTimeout, storeerr.ErrNotSent))
	}
}

func (w *writer) await(j *job, expired <-chan struct{}) error {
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
	checkpoints := time.NewTicker(checkpointEvery)
	defer checkpoints.Stop()
	for {
		select {
		case first := <-w.jobs:
			w.finish(w.gather(first))
		case <-checkpoints.C:
			w.checkpoint()
		case <-w.closing:
			return
		}
		w.busySince.Store(0)
	}
}

// gather returns a job and the jobs that are queued behind it. It first lets the requests that are ready to run
// queue theirs, for as long as more come: they then share one sync of the disk. An idle node does not wait.
func (w *writer) gather(first *job) []*job {
	const maxYields, maxWait = 4, 5 * time.Millisecond
	start := time.Now()
	for range maxYields {
		queued := len(w.jobs)
		runtime.Gosched()
		if len(w.jobs) == queued || time.Since(start) > maxWait {
			break
		}
	}
	jobs := append(make([]*job, 0, 1+len(w.jobs)), first)
	for len(jobs) < maxBatch && len(w.jobs) > 0 {
		jobs = append(jobs, <-w.jobs)
	}
	return jobs
}

func (w *writer) checkpoint() {
	if w.db.log.size == 0 && !w.db.unsynced {
		return
	}
	w.busySince.Store(time.Now().UnixMilli())
	if _, err := w.db.checkpoint(nil, nil); err != nil {
		w.noteFailure()
		_ = w.report(err)
	}
}

func (w *writer) noteFailure() {
	w.failedAt = time.Now()
	w.refusing.Store(true)
}

// finish commits jobs, and gives them back to their callers.
func (w *writer) finish(jobs []*job) {
	err := w.commit(jobs)
	w.turns.Answered()
	if err == nil {
		for _, j := range jobs {
			close(j.done)
		}
		return
	}
	w.noteFailure()
	if len(jobs) == 1 {
		jobs[0].err = w.report(err)
		close(jobs[0].done)
		return
	}
	// One response that does not fit must not fail the other jobs, or the expiry that would make room for it.
	for _, j := range jobs {
		w.finish([]*job{j})
	}
}

func (w *writer) commit(jobs []*job) error {
	defer w.changes.clear()
	b, err := w.run(jobs)
	inForce := err == nil
	if inForce && (b.bytes > 0 || w.db.unsynced) {
		var logErr error
		began := time.Now()
		inForce, logErr, err = w.db.commit(w.changes, b.bytes)
		if err == nil && logErr != nil {
			_ = w.report(logErr)
		}
		metrics.StoreTook(began)
	}
	// What is in memory must follow what is in force, even after an error.
	after := b.undoes
	if inForce {
		after = b.committed
	}
	for _, f := range after {
		f()
	}
	w.books.leave(b, inForce)
	return err
}

// run has jobs make a batch.
func (w *writer) run(jobs []*job) (*batch, error) {
	b := &batch{now: time.Now().UnixMilli(), writer: w, routes: w.router.Routes()}
	w.busySince.Store(b.now)
	return b, w.db.file.View(func(tx *bolt.Tx) error {
		b.view = w.db.view(tx)
		b.layers[0] = w.changes
		w.space.measure(tx, w.db.log.size)
		w.refusing.Store(w.shortage(math.MaxInt64) != "")
		for _, j := range jobs {
			j.err = j.run(b)
		}
		w.books.save(b)
		return b.err
	})
}

func (w *writer) close() {
	close(w.closing)
	<-w.closed
}
