package stripe_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// keepEvents opens a store whose one sink is out of reach. events returns the data of what waits for that sink.
func keepEvents(t *testing.T, types ...outbox.Type) (store *embedded.Store, events func() string) {
	t.Helper()
	router := new(outbox.Router)
	store, err := embedded.Open(t.TempDir(), router, zap.NewNop())
	rig.Must(t, err)
	relays := &outbox.Relays{Store: store, Router: router, Log: zap.NewNop()}
	unreachable := func() (outbox.Sink, error) { return nil, errors.New("out of reach") }
	relays.Run([]*outbox.Route{{Name: "sink", Types: types, Batch: 1, MaxBacklog: 100, Open: unreachable}})
	t.Cleanup(func() {
		relays.Stop()
		rig.Must(t, store.Close())
	})
	return store, func() (all string) {
		items, err := store.ListEvents(context.Background(), outbox.Queue{Sink: "sink", Lane: outbox.Pending}, "", 100)
		rig.Must(t, err)
		for _, item := range items {
			entry, err := item.Entry()
			rig.Must(t, err)
			all += fmt.Sprintln(entry.Event().Subject, string(entry.Event().Data))
		}
		return all
	}
}

func TestEventsOfALinkedCustomerNameWhoLinkedIt(t *testing.T) {
	t.Parallel()
	ctx, m := t.Context(), newMirror(t)
	store, events := keepEvents(t, outbox.PlanChanged, outbox.AccountSuspended)
	store.SetPlans(m.Plans)
	m.Store = store
	subscribe := func(id, status string) { rig.Must(t, deliver(ctx, m, id, 1, sub(1, 1, status, pro, ""))) }
	checkout := event{kind: "checkout.session.completed", at: 2, object: `"id": "cs_ME", "customer": "cus_ME", ` +
		`"mode": "subscription", "metadata": {"tollgate_account": "ME"}`}

	for id, status := range map[string]string{"paying": "active", "owing": "unpaid"} {
		subscribe(id, status)
		rig.Must(t, deliver(ctx, m, id, 2, checkout))
	}
	rig.Contains(t, events(), `paying {"from":"default","to":"pro","source":"stripe"}`, `owing {"source":"stripe"}`)
	rig.Lacks(t, events(), "admin")

	subscribe("manual", "active")
	_, err := store.UpdateAccount(ctx, "manual", func(a *account.Account) error {
		a.StripeCustomer = "cus_manual"
		return nil
	})
	rig.Must(t, err)
	rig.Contains(t, events(), `manual {"from":"default","to":"pro","source":"admin"}`)
}
