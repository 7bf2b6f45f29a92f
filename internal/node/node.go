// Package node holds an open store and the services on it. They outlive a reload:
// configs that name the same store share one Node.
package node

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

const sweepFallbackEvery = 10 * time.Second

// Settings are what a reload can change while the store stays open.
type Settings struct {
	store.Settings
	Sinks []*outbox.Route
	// Reporting is nil unless postpaid usage goes to Stripe.
	Reporting *stripe.Reporting
	// Guarded says that the config has a guard, which needs the stored blocks.
	Guarded bool
	// GracePeriod bounds an exit's wait for keyed requests.
	GracePeriod time.Duration
}

// Node is a store and its services. The exported fields are set once it is open.
type Node struct {
	Store   store.Store
	Retrier *background.Retrier
	Keeper  *idempotency.Keeper
	Holds   *ledger.Holds
	Router  outbox.Router
	Blocks  *abuse.List
	Shadow  *abuse.Shadow
	Eraser  *erasure.Eraser
	// Refusals takes refusals before the node is open too.
	Refusals refusal.Log
	// Census is the census of the config in force.
	Census atomic.Pointer[plan.Census]
	// Unreported is nil unless the config in force reports usage to Stripe.
	Unreported atomic.Pointer[stripe.Summarizer]
	// Fallback, Slots and Rhythms count requests while the store cannot.
	Fallback *limit.Memory
	Slots    limit.LocalSlots
	Rhythms  *abuse.LocalRhythms
	// Lingering counts the running upstream calls that go on if their clients leave.
	Lingering atomic.Int64

	log         *zap.Logger
	refs        int // guarded by the pool
	gracePeriod atomic.Int64
	opened      atomic.Bool
	attached    sync.Map // by type

	mu     sync.Mutex // serializes open, configure and close
	closed bool
	// inForce is the config whose settings apply.
	inForce      *Ref
	relays       *outbox.Relays
	followBlocks func()
	// ctx is the context of the workers, and stop cancels it.
	ctx  context.Context
	stop context.CancelFunc
	// stopConfigWork stops only the workers of the config in force.
	stopConfigWork context.CancelFunc
	workers        sync.WaitGroup
}

func (n *Node) open(ref *Ref) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.closed:
		return errors.New("the store is closed")
	case n.opened.Load():
		return nil
	}
	st, err := ref.Spec.Open(&n.Router, n.log)
	if err != nil {
		return err
	}
	n.startServices(st)

	ctx, stop := context.WithCancel(context.Background())
	n.ctx, n.stop = ctx, stop
	n.stopConfigWork = func() {}
	n.workers.Go(func() { n.Refusals.Run(ctx) })
	n.workers.Go(func() { background.Every(ctx, sweepFallbackEvery, n.Fallback.Sweep) })
	n.workers.Go(func() { n.Shadow.Run(ctx) })
	n.followBlocks = sync.OnceFunc(func() {
		if n.Blocks.Sync(ctx) != nil {
			n.log.Warn("the stored blocks could not be read, and are not in force until the store is back")
		}
		n.workers.Go(func() { n.Blocks.Follow(ctx) })
	})
	n.apply(ref)
	n.workers.Go(func() { n.Eraser.Resume(ctx) }) // once there are sinks for its events
	n.opened.Store(true)
	return nil
}

func (n *Node) startServices(st store.Store) {
	n.Store = st
	n.Retrier = background.NewRetrier()
	n.Keeper = idempotency.NewKeeper(st, n.Retrier, n.log, n.refuseOperations)
	n.Holds = &ledger.Holds{Meter: st, Notices: st, Retrier: n.Retrier, Log: n.log}
	n.Fallback = limit.NewMemory(limit.SteadyClock())
	n.Rhythms = abuse.NewLocalRhythms()
	n.Blocks = &abuse.List{Store: st}
	n.Shadow = &abuse.Shadow{Store: st}
	n.Refusals.Store = st
	n.Router.Fill = st.Fill
	n.relays = &outbox.Relays{Store: st, Router: &n.Router, Log: n.log}
	n.Eraser = &erasure.Eraser{Store: st, Log: n.log, Others: []func(context.Context, string) error{
		n.Blocks.ForgetPeople,
		func(ctx context.Context, account string) error { return n.Router.DropDead(ctx, st, account) },
	}}
}

// Configure puts a config's settings in force on an open node.
func (n *Node) Configure(ref *Ref) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.inForce != ref && !n.closed {
		n.apply(ref)
	}
}

func (n *Node) apply(ref *Ref) {
	settings := ref.Settings()
	n.inForce = ref
	if settings.Guarded {
		n.followBlocks()
	}
	share.LogTo(n.log)
	n.relays.Run(settings.Sinks)
	n.gracePeriod.Store(int64(settings.GracePeriod))
	n.Store.Configure(settings.Settings)
	n.startConfigWork(settings)
}

func (n *Node) startConfigWork(settings Settings) {
	n.stopConfigWork()
	ctx, stop := context.WithCancel(n.ctx)
	inBackground := func(count func(context.Context)) { n.workers.Go(func() { count(ctx) }) }
	census := &plan.Census{Plans: settings.Plans, Count: n.Store.CountPlans, Log: n.log, Go: inBackground}
	n.stopConfigWork = stop
	census.Start()
	n.Census.Store(census)
	n.workers.Go(func() { settings.Plans.TellOfExpiries(ctx, n.Store) })
	if settings.Reporting == nil {
		n.Unreported.Store(nil)
		return
	}
	n.Unreported.Store(new(stripe.Summarizer))
	reporter := &stripe.Reporter{Reporting: *settings.Reporting, Store: n.Store, Log: n.log, Now: time.Now}
	n.workers.Go(func() { reporter.Run(ctx) })
}

func (n *Node) refuseOperations(c *idempotency.Claim) *problem.Problem {
	return n.Router.Refusal(c.Owner, c.Operation.Account, outbox.OperationCompleted, outbox.OperationUnknown)
}

// awaitLingering waits for requests whose clients have left. The server has
// waited only for the requests that came over HTTP/1.
func (n *Node) awaitLingering() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(n.gracePeriod.Load()))
	defer cancel()
	background.Retry(ctx, func(context.Context) bool { return n.Lingering.Load() == 0 })
}

// close closes the store, after waiting up to drain for writes that the store has not taken yet.
func (n *Node) close(drain time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	wasOpen := n.opened.Load() && !n.closed
	n.closed = true
	if !wasOpen {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), drain)
	defer cancel()
	n.Retrier.Drain(ctx)
	n.relays.Stop()
	n.stop()
	n.workers.Wait()
	n.Shadow.Save(ctx)
	n.Refusals.Save(ctx)
	if err := n.Store.Close(); err != nil {
		n.log.Error("closing the store", zap.Error(err))
	}
}

// Failures returns a guard's count of failures on this node.
func (n *Node) Failures(g *abuse.Guard, shadow bool) abuse.Failures {
	return abuse.Failures{
		Store:    n.Store,
		Fallback: n.Fallback,
		List:     n.Blocks,
		Window:   g.Window,
		BlockFor: g.BlockFor,
		Shadow:   shadow,
	}
}
