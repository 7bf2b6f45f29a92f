package ops_test

import (
	"context"
	"errors"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var operator = ops.Actor{Actor: audit.Actor{Via: "admin_endpoint"}, Access: ops.Operator}

// customer returns someone of the account acme, in a portal that allows two keys.
func customer(access ops.Access) ops.Actor {
	return ops.Actor{
		Actor:     audit.Actor{Via: "portal", Account: "acme"},
		Access:    access,
		KeyPolicy: ops.KeyPolicy{MaxKeys: 2, Scopes: []string{"read", "write"}},
	}
}

// fixture is the operations on an embedded store that has the accounts acme and rival.
type fixture struct {
	*ops.Service
	t      *testing.T
	store  *racingStore
	mirror *stripe.Mirror
	// skew is how far the operations' clock has been moved.
	skew atomic.Int64
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := newEmptyFixture(t)
	f.putAccount("acme", "")
	f.putAccount("rival", "")
	return f
}

func newEmptyFixture(t *testing.T) *fixture {
	t.Helper()
	t.Parallel()
	store, err := embedded.Open(t.TempDir(), new(outbox.Router), zap.NewNop())
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, store.Close()) })
	plans := &plan.Set{
		ByName: map[string]*plan.Plan{"pro": {Name: "pro", Prices: []string{"price_pro", "price_old"}}},
		Packs:  map[string]plan.Pack{"small": {Credits: 10, Price: "price_small"}},
	}
	rig.Must(t, plans.IndexPrices())
	store.SetPlans(plans)
	store.SetAuditRetention(audit.DefaultRetention)

	f := &fixture{t: t, store: &racingStore{Store: store}, mirror: &stripe.Mirror{Store: store, Plans: plans}}
	node := ops.Node{
		Refusals: &refusal.Log{Store: store},
		Eraser:   &erasure.Eraser{Store: store, Log: zap.NewNop()},
		Stripe:   f.mirror,
		Memory:   new(ops.Memory),
	}
	config := ops.Config{
		Keyring: make(auth.Keyring),
		Plans:   plans,
		Sites:   map[signin.Site]*url.URL{signin.Portal: {Path: "/portal"}, signin.Console: {Path: "/console"}},
		Prices:  new(ops.PriceCache),
	}
	f.Service = ops.New(f.store, node, config, func() time.Time { return time.Now().Add(time.Duration(f.skew.Load())) })
	return f
}

func (f *fixture) pass(d time.Duration) { f.skew.Add(int64(d)) }

// must calls an operation that has to succeed.
func must[I, O any](f *fixture, operation func(context.Context, ops.Actor, I) (O, error), actor ops.Actor, in I) O {
	f.t.Helper()
	out, err := operation(f.t.Context(), actor, in)
	rig.Must(f.t, err)
	return out
}

// try calls an operation, and returns its error.
func try[I, O any](f *fixture, operation func(context.Context, ops.Actor, I) (O, error), actor ops.Actor, in I) error {
	_, err := operation(f.t.Context(), actor, in)
	return err
}

// codeOf returns "" for an error that is not a refusal.
func codeOf(err error) ops.Code {
	if refusal, ok := errors.AsType[*ops.Error](err); ok {
		return refusal.Code
	}
	return ""
}

func (f *fixture) putAccount(id, name string) {
	f.t.Helper()
	must(f, f.PutAccount, operator, ops.PutAccountInput{Account: id, Change: ops.AccountChange{Name: &name}})
}

func (f *fixture) createKey(account, role string) ops.Key {
	f.t.Helper()
	return must(f, f.CreateKey, operator, ops.CreateKeyInput{Key: ops.KeyChange{Account: &account, Role: &role}})
}

// racingStore lets something happen between an operation's checks and its commit.
type racingStore struct {
	*embedded.Store
	beforeNextChange atomic.Pointer[func()]
}

func (f *fixture) beforeNextChange(happen func()) { f.store.beforeNextChange.Store(&happen) }

func (s *racingStore) race() {
	if happen := s.beforeNextChange.Swap(nil); happen != nil {
		(*happen)()
	}
}

func (s *racingStore) UpdateAccount(
	ctx context.Context, id string, change func(*account.Account) error,
) (account.Account, error) {
	s.race()
	return s.Store.UpdateAccount(ctx, id, change)
}

func (s *racingStore) CreateKey(ctx context.Context, k auth.Key) error {
	s.race()
	return s.Store.CreateKey(ctx, k)
}

func (s *racingStore) UpdateKey(ctx context.Context, id string, change func(*auth.Key) error) (auth.Key, error) {
	s.race()
	return s.Store.UpdateKey(ctx, id, change)
}

func (s *racingStore) RotateKey(ctx context.Context, id string, r auth.Rotation) (auth.Key, string, error) {
	s.race()
	return s.Store.RotateKey(ctx, id, r)
}
