package tollgate

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
)

const (
	// How long a store stays open for settlements that it has not taken yet: when
	// Caddy exits, and when a reload has moved on to another store.
	drainOnExit   = 3 * time.Second
	drainOnReload = time.Hour

	sweepFallbackEvery = 10 * time.Second
)

// backends holds a *backend for each storeSpec in use.
var backends = caddy.NewUsagePool()

func init() {
	// A hijacked connection can outlast the servers, and keep its backend in use.
	caddy.OnExit(func(context.Context) {
		backends.Range(func(_, b any) bool {
			b.(*backend).awaitAttempts()
			b.(*backend).close(drainOnExit)
			return true
		})
	})
}

// backend is a store, and the state around it that must outlive a reload.
type backend struct {
	spec storeSpec
	log  *zap.Logger

	// attempts counts the keyed requests that are with the upstream, and
	// gracePeriod is the HTTP app's.
	attempts, gracePeriod atomic.Int64

	mu     sync.Mutex // serializes open and close
	opened atomic.Bool
	closed bool

	// These are set once opened is.
	store   store.Store
	retrier *background.Retrier
	keeper  *idempotency.Keeper
	till    *billing.Reserver
	router  outbox.Router
	relays  *outbox.Relays
	// app is the one whose settings are in force.
	app    *App
	blocks *abuse.List
	shadow *abuse.Shadow
	// fallback and rhythms count requests while the store cannot.
	rhythms      *abuse.LocalRhythms
	fallback     *limit.Memory
	followBlocks func()
	stop         context.CancelFunc
	background   sync.WaitGroup
}

// open opens the store if it is not open yet. Apps start in no fixed order, so a
// request can come before Start.
func (b *backend) open(a *App) error {
	if b.opened.Load() {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
		return errors.New("the store is closed")
	case b.opened.Load():
		return nil
	}
	st, err := b.spec.open(&b.router, b.log)
	if err != nil {
		return err
	}
	b.store, b.retrier, b.fallback = st, background.NewRetrier(), limit.NewMemory(limit.SteadyClock())
	b.keeper = idempotency.NewKeeper(st, b.retrier, b.log, b.refuseOperations)
	b.relays = &outbox.Relays{Store: st, Router: &b.router, Log: b.log}
	b.till = &billing.Reserver{Meter: st, Retrier: b.retrier, Log: b.log}
	ctx, stop := context.WithCancel(context.Background())
	b.stop = stop
	b.blocks, b.shadow, b.rhythms = &abuse.List{Store: st}, &abuse.Shadow{Store: st}, abuse.NewLocalRhythms()
	b.background.Go(func() { background.Every(ctx, sweepFallbackEvery, b.fallback.Sweep) })
	b.background.Go(func() { b.shadow.Run(ctx) })
	b.followBlocks = sync.OnceFunc(func() {
		if b.blocks.Sync(ctx) != nil {
			b.log.Warn("the stored blocks could not be read, and are not in force until the store is back")
		}
		b.background.Go(func() { b.blocks.Follow(ctx) })
	})
	b.apply(a)
	b.opened.Store(true)
	return nil
}

// configure applies the settings that can change while the store is open.
func (b *backend) configure(a *App) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.app != a && !b.closed {
		b.apply(a)
	}
}

func (b *backend) apply(a *App) {
	if b.app = a; a.guarded {
		b.followBlocks()
	}
	b.relays.Run(a.routes())
	b.gracePeriod.Store(int64(a.gracePeriod()))
	switch st := b.store.(type) {
	case *redis.Store:
		st.SetStaleAuth(a.Store.Redis.staleAuth())
	case *embedded.Store:
		st.SetMaxSize(cmp.Or(a.Store.embedded().MaxSize, embedded.DefaultMaxSize))
	}
}

func (b *backend) refuseOperations() *problem.Problem {
	if b.router.Full(outbox.OperationCompleted, outbox.OperationUnknown) {
		return problem.Backlogged
	}
	return nil
}

// awaitAttempts waits for keyed requests whose clients have left. The server has
// waited only for those that came over HTTP/1.
func (b *backend) awaitAttempts() {
	ctx, cancel := context.WithTimeout(context.Background(), cmp.Or(time.Duration(b.gracePeriod.Load()), defaultCallTimeout))
	defer cancel()
	background.Retry(ctx, func(context.Context) bool { return b.attempts.Load() == 0 })
}

// Destruct implements caddy.Destructor.
func (b *backend) Destruct() error {
	if b.opened.Load() && b.retrier.Pending() > 0 && !caddy.Exiting() {
		go b.close(drainOnReload)
	} else {
		b.close(drainOnExit)
	}
	return nil
}

func (b *backend) close(drain time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	wasOpen := b.opened.Load() && !b.closed
	if b.closed = true; !wasOpen {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), drain)
	defer cancel()
	b.retrier.Drain(ctx)
	b.relays.Stop()
	b.stop()
	b.background.Wait()
	b.shadow.Save(ctx)
	if err := b.store.Close(); err != nil {
		b.log.Error("closing the store", zap.Error(err))
	}
}

// backendRef is one config's use of a backend. The config counts as a user until
// its Cleanup, and each request while it runs, which can be long after that.
type backendRef struct {
	spec storeSpec

	mu      sync.Mutex
	users   int
	backend *backend
}

func (ref *backendRef) acquire() *backend {
	ref.mu.Lock()
	defer ref.mu.Unlock()
	if ref.users++; ref.users == 1 {
		b, _ := backends.LoadOrStore(ref.spec, &backend{spec: ref.spec, log: lastingLog()})
		ref.backend = b.(*backend)
	}
	return ref.backend
}

func (ref *backendRef) release() {
	ref.mu.Lock()
	ref.users--
	last := ref.users == 0
	ref.mu.Unlock()
	if last {
		_, _ = backends.Delete(ref.spec) // Destruct logs its own errors
	}
}

func lastingLog() *zap.Logger { return zap.New(currentLog{}).Named(appID) }

// currentLog writes to the default log of whichever config is running. A backend
// outlives the config that opened it, and that config's log with it.
type currentLog struct{ fields []zapcore.Field }

func (currentLog) Enabled(level zapcore.Level) bool { return caddy.Log().Core().Enabled(level) }

func (l currentLog) With(fields []zapcore.Field) zapcore.Core {
	return currentLog{append(fields[:len(fields):len(fields)], l.fields...)}
}

func (l currentLog) Check(e zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	return caddy.Log().Core().With(l.fields).Check(e, checked)
}

func (l currentLog) Write(e zapcore.Entry, fields []zapcore.Field) error {
	return caddy.Log().Core().With(l.fields).Write(e, fields)
}

func (currentLog) Sync() error { return caddy.Log().Sync() }
