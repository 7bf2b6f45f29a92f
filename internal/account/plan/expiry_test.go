package plan_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// forgetful makes each call to drop something, and loses its answer to the first few.
type forgetful struct {
	*embedded.Store
	calls atomic.Int64
}

func (f *forgetful) lose(err error) error {
	if f.calls.Add(1) <= 3 {
		return errors.New("the answer was lost")
	}
	return err
}

func (f *forgetful) DropLot(ctx context.Context, g ledger.Grant) error {
	return f.lose(f.Store.DropLot(ctx, g))
}

func (f *forgetful) DropExpiry(ctx context.Context, e ledger.Expiry) error {
	return f.lose(f.Store.DropExpiry(ctx, e))
}

func TestExpiryIsToldOnceByManyNodesWhoseAnswersAreLost(t *testing.T) {
	router := new(outbox.Router)
	router.SetRoutes([]*outbox.Route{{Name: "sink", Types: []outbox.Type{outbox.CreditsExpired}}})
	s, err := embedded.Open(t.TempDir(), router, zap.NewNop())
	testrig.Must(t, err)
	defer s.Close()

	var plans plan.Set
	g := ledger.Grant{Account: "acme", ID: "promo", Amount: 7}
	g.ExpiresAt = time.Now().Add(50 * time.Millisecond).UTC().Truncate(time.Millisecond)
	_, err = plans.Grant(t.Context(), s, g)
	testrig.Must(t, err)
	g.ExpiresAt = g.ExpiresAt.Add(time.Hour)
	_, err = plans.Grant(t.Context(), s, g)
	testrig.Fails(t, err, "another amount or expiry")

	ctx, stop := context.WithCancel(t.Context())
	flaky := &forgetful{Store: s}
	var nodes sync.WaitGroup
	defer nodes.Wait()
	defer stop()
	for range 3 {
		nodes.Go(func() { plans.TellOfExpiries(ctx, flaky) })
	}
	testrig.Eventually(t, "no reminder is left", func() bool {
		left := 0
		testrig.Must(t, s.EachExpiry(ctx, time.Now().Add(48*time.Hour), func(ledger.Expiry) { left++ }))
		return left == 0
	})
	events, err := s.ListEvents(ctx, outbox.Queue{Sink: "sink", Lane: outbox.Pending}, "", 10)
	testrig.Must(t, err)
	testrig.Equal(t, "events", len(events), 1)
	testrig.Contains(t, string(events[0].Value), `"grant_id":"promo","amount":7`)
}
