package redis

import (
	"errors"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestAccountThatChangesBetweenPagesIsReadAgain(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	relay := testrig.StartRelay(t, server.Addr)
	s, other := open(t, optionsFor("redis://"+relay.Addr)), open(t, optionsFor(server.URL()))
	defer s.Close()
	defer other.Close()

	keys := make([]*auth.Key, 6*scanCount) // two pages
	for i := range keys {
		keys[i] = &auth.Key{Account: "acme", Type: auth.Secret, Environment: auth.Live}
		keys[i].Mint(time.Now())
	}
	testrig.Must(t, other.AddKeys(ctx, keys, func(int) {}))

	// exportWhile renames the account before each page for which change returns true.
	exportWhile := func(change func(page int64) bool) (document string, keys int, err error) {
		var pages atomic.Int64
		relay.Before(s.key(shard.Of("acme"), "stripe_invoices"), func() {
			if page := pages.Add(1); change(page) {
				must(other.UpdateAccount(ctx, "acme", func(a *account.Account) error {
					a.Name = "before page " + strconv.FormatInt(page, 10)
					return nil
				}))
			}
		})
		err = s.Export(ctx, func(item backup.Item) error {
			switch item.Document.Table {
			case "accounts":
				document = string(item.Document.Value)
			case "keys":
				keys++
			}
			return nil
		})
		return document, keys, err
	}

	document, exported, err := exportWhile(func(page int64) bool { return page == 2 })
	testrig.Must(t, err)
	testrig.Contains(t, document, "before page 2")
	testrig.Equal(t, "keys", exported, len(keys))

	_, _, err = exportWhile(func(int64) bool { return true })
	testrig.Fails(t, err, "changed too fast")
}

// The export leaves out an event that follows its account's ledger, so the store that
// takes it must write that event anew.
func TestLapseDuringAnExportIsToldOfAfterTheImport(t *testing.T) {
	t.Parallel()
	ctx, queue := t.Context(), outbox.Queue{Sink: "books", Lane: outbox.Pending}
	openWithSink := func() *Store {
		s := open(t, optionsFor(testrig.StartRedis(t).URL()))
		relays := &outbox.Relays{Store: s, Router: s.router, Log: zap.NewNop()}
		relays.Run([]*outbox.Route{{
			Batch: outbox.MaxBatch,
			Name:  queue.Sink, Types: []outbox.Type{outbox.OperationUnknown}, MaxBacklog: 10,
			Open: func() (outbox.Sink, error) { return nil, errors.New("the sink is down") },
		}})
		relays.Stop()
		t.Cleanup(func() { testrig.Must(t, s.Close()) })
		return s
	}
	awaitEvent := func(s *Store) {
		testrig.Eventually(t, "the lapse is told of", func() bool {
			s.sweepOpen(ctx)
			return len(must(s.ListEvents(ctx, queue, "", 10))) == 1
		})
	}
	from, to := openWithSink(), openWithSink()
	claim := newClaim("k", 1)
	claim.Operation.Account = "acme"
	must(from.Claim(ctx, claim))
	must(from.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 1}))

	testrig.Must(t, from.Export(ctx, func(item backup.Item) error {
		switch {
		case item.Ledger != nil:
			claim.Lease = time.Millisecond
			testrig.Must(t, from.Renew(ctx, claim))
			awaitEvent(from)
		case item.Operation != nil:
			return to.RestoreOperations(ctx, []*backup.Operation{item.Operation})
		case item.Event != nil:
			t.Error("an event that followed the ledger was exported")
		}
		return nil
	}))
	awaitEvent(to)
	testrig.Equal(t, "state", must(to.Claim(ctx, newClaim("k", 2))).State, idempotency.Unknown)
}
