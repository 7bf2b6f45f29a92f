package ledger

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestStatementPutsEachAmountInItsMonthAndColumn(t *testing.T) {
	t.Parallel()
	february := time.Date(2030, 2, 1, 0, 0, 0, 0, time.UTC)
	january, march := february.Add(-time.Millisecond), february.AddDate(0, 1, 0)
	grant := func(amount int64, note GrantNote, state GrantState) Grant {
		return Grant{ID: "g", Amount: amount, GrantNote: note, GrantState: state}
	}
	plain := func(amount int64, note GrantNote) []Grant { return []Grant{grant(amount, note, GrantState{})} }
	expiring := func(at, expiresAt time.Time) []Grant {
		return []Grant{grant(9, GrantNote{At: at, ExpiresAt: expiresAt}, GrantState{Expired: 4})}
	}
	for name, row := range map[string]struct {
		grants []Grant
		months map[Period]Tally
		want   Statement
	}{
		"nothing":         {},
		"no time":         {grants: plain(5, GrantNote{}), want: Statement{Opening: 5, Closing: 5}},
		"the last moment": {grants: plain(5, GrantNote{At: january}), want: Statement{Opening: 5, Closing: 5}},
		"a later grant":   {grants: plain(5, GrantNote{At: march})},
		"a purchase": {
			grants: plain(5, GrantNote{At: february, Source: ByStripe}),
			want:   Statement{Bought: 5, Closing: 5},
		},
		"a release's purchase": {
			grants: plain(5, GrantNote{At: february, Note: "Bought through Stripe"}),
			want:   Statement{Bought: 5, Closing: 5},
		},
		"a gift with a purchase's note": {
			grants: plain(5, GrantNote{At: february, Source: ByAdmin, Note: "Bought through Stripe"}),
			want:   Statement{Given: 5, Closing: 5},
		},
		"a refund of what had partly expired": {
			grants: []Grant{grant(-9, GrantNote{At: february, Corrects: "pi"}, GrantState{Offset: -4})},
			want:   Statement{TakenBack: 5, Closing: -5},
		},
		"an expiry":       {grants: expiring(january, february), want: Statement{Opening: 9, Expired: 4, Closing: 5}},
		"a later expiry":  {grants: expiring(january, march), want: Statement{Opening: 9, Closing: 9}},
		"a late purchase": {grants: expiring(february, january), want: Statement{Given: 9, Expired: 4, Closing: 5}},
		"an expiry that only a correction has": {
			grants: append(expiring(january, time.Time{}),
				Grant{ID: "g:2", Amount: 4, GrantNote: GrantNote{At: january, ExpiresAt: february, Corrects: "g"}}),
			want: Statement{Opening: 13, Expired: 4, Closing: 9},
		},
		"usage": {
			months: map[Period]Tally{
				203001: {Split: Split{Quota: 100, Credits: 1, Postpaid: 100}},
				203002: {Split: Split{Quota: 2, Credits: 4, Postpaid: 8}, CycleQuota: 16, Sandbox: 100},
				203003: {Split: Split{Credits: 100}},
			},
			want: Statement{Opening: -1, Spent: 4, Closing: -5, FromQuota: 18, Postpaid: 8},
		},
	} {
		h := History{Grants: row.grants, Months: row.months}
		if got := h.Statement(203002); got != row.want {
			t.Errorf("%s: got %+v, want %+v", name, got, row.want)
		}
	}
}

// liveRandomMonth grants, charges and expires at random, and returns what that does to the balance.
func liveRandomMonth(rng *rand.Rand, h *History, start time.Time) (change int64) {
	for range rng.IntN(6) {
		amount, at := 1+rng.Int64N(100), start.Add(time.Duration(rng.IntN(28*24))*time.Hour)
		g := Grant{Amount: amount, GrantNote: GrantNote{At: at, Source: []string{ByAdmin, ByStripe}[rng.IntN(2)]}}
		switch rng.IntN(4) {
		case 0:
			h.AddUsage(MonthOf(at), Tally{Split: Split{Credits: amount, Quota: rng.Int64N(9)}})
			change -= amount
			continue
		case 1:
			g.Amount = -amount
		case 2:
			g.ExpiresAt = at.AddDate(0, 0, rng.IntN(120)-40)
		}
		h.Grants = append(h.Grants, g)
		change += g.Amount
	}
	for i, g := range h.Grants {
		if !g.ExpiresAt.IsZero() && g.Expired == 0 && g.ExpiresAt.Before(start.AddDate(0, 1, 0)) {
			h.Grants[i].Expired = 1 + rng.Int64N(g.Amount)
			change -= h.Grants[i].Expired
		}
	}
	return change
}

func TestStatementsFollowTheBalanceAndNeverChange(t *testing.T) {
	t.Parallel()
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var h History
		var balance int64
		closed := make(map[Period]Statement)
		for i := range 14 {
			start := time.Date(2030, time.Month(1+i), 1, 0, 0, 0, 0, time.UTC)
			opening := balance
			balance += liveRandomMonth(rng, &h, start)
			s := h.Statement(MonthOf(start))
			addsUp := s.Closing == s.Opening+s.Bought+s.Given-s.TakenBack-s.Spent-s.Expired
			isPositive := min(s.Bought, s.Given, s.TakenBack, s.Spent, s.Expired) >= 0
			if !addsUp || !isPositive || s.Opening != opening || s.Closing != balance {
				t.Fatalf("seed %d: the balance went from %d to %d, and the statement is %+v", seed, opening, balance, s)
			}
			closed[MonthOf(start)] = s
		}
		for month, was := range closed {
			if is := h.Statement(month); is != was {
				t.Fatalf("seed %d: %d was %+v, and is %+v", seed, month, was, is)
			}
		}
	}
}
