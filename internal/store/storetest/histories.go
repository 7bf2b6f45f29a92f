package storetest

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func chargePostpaid(t *testing.T, s store.Store, account string, day ledger.Period, cost int64) {
	t.Helper()
	h := newHold(cost, ledger.Terms{Postpaid: true})
	h.Account, h.Day = account, day
	testrig.Equal(t, "held", holds(t, s, h), true)
	testrig.Must(t, s.Charge(t.Context(), ledger.Charge{Hold: h, Cost: cost}))
}

func testLedgerAccounts(t *testing.T, s store.Store) {
	ctx := t.Context()
	chargePostpaid(t, s, "a", lastDay, 1)
	chargePostpaid(t, s, "erased", lastDay, 1)
	testrig.Must(t, s.BeginErasure(ctx, "erased", always))
	testrig.Must(t, s.EraseRecords(ctx, "erased"))
	testrig.Must(t, s.FinishErasure(ctx, "erased"))
	ok(s.Grant(ctx, ledger.Grant{Account: "a b", ID: "first", Amount: 1}))
	want := []string{"a", "a b"}

	// These have only credits. The first 40 are neighbours both by their IDs and by their shard.
	var imported []*backup.Ledger
	for i := 0; len(imported) < 100; i++ {
		id := fmt.Sprintf("b%06d", i)
		if len(imported) >= 40 || shard.Of(id) == 7 {
			imported = append(imported, backup.NewLedger(id, ledger.Balance{Credits: 1}))
			want = append(want, id)
		}
	}
	testrig.Must(t, s.RestoreLedgers(ctx, "\x00import", imported))

	for _, n := range []int{7, 30, 1000} {
		after := ""
		for page := range slices.Chunk(want, n) {
			testrig.Equal(t, "the page after "+after, fmt.Sprint(ok(s.LedgerAccounts(ctx, after, n))), fmt.Sprint(page))
			after = page[len(page)-1]
		}
		testrig.Equal(t, "accounts after the last", len(ok(s.LedgerAccounts(ctx, after, n))), 0)
	}
}

func testHistories(t *testing.T, s store.Store) {
	ctx := t.Context()
	// Redis keeps a ledger with a long note in another encoding.
	notes := map[string]string{"brief": "", "wordy": strings.Repeat("word ", 40)}
	for account, note := range notes {
		chargePostpaid(t, s, account, lastDay-1, 2)
		chargePostpaid(t, s, account, lastDay, 3)
		chargePostpaid(t, s, account, firstDay, 1<<40)
		open := newHold(4, monthly(10))
		open.Account, open.Day = account, 20310201
		testrig.Equal(t, "held", holds(t, s, open), true)
		grant := ledger.Grant{Account: account, ID: "7", Amount: 70}
		grant.GrantNote = ledger.GrantNote{At: time.Unix(1e9, 0).UTC(), Note: note}
		ok(s.Grant(ctx, grant))
	}

	asked := []string{"wordy", "nobody", "brief", "wordy"}
	histories := ok(s.Histories(ctx, asked))
	testrig.Equal(t, "histories", len(histories), len(asked))
	for i, h := range histories {
		testrig.Equal(t, "the account", h.Account, asked[i])
		note, hasLedger := notes[h.Account]
		if !hasLedger {
			testrig.Equal(t, "months and grants with no ledger", len(h.Months)+len(h.Grants), 0)
			continue
		}
		testrig.Equal(t, "months", len(h.Months), 2)
		testrig.Equal(t, "December", h.Months[lastDay.Month()], ledger.Tally{Split: ledger.Split{Postpaid: 5}})
		testrig.Equal(t, "January", h.Months[firstDay.Month()], ledger.Tally{Split: ledger.Split{Postpaid: 1 << 40}})
		testrig.Equal(t, "grants", len(h.Grants), 1)
		g := h.Grants[0]
		got := fmt.Sprint(g.ID, g.Amount, g.At.Unix(), g.Note)
		testrig.Equal(t, "the grant", got, fmt.Sprint("7", 70, int(1e9), note))
	}
}
