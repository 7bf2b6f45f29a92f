package storetest

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// ledgerRun does random things to a store's ledger, and the same to a ledger.Book in memory, and compares
// every result. Its faults are calls that are repeated, and holds that are left to lapse.
type ledgerRun struct {
	t    *testing.T
	s    store.Store
	rng  *rand.Rand
	sums ledger.SumMap
	book *ledger.Book
	open []*ledger.Hold
	// today moves on, so that quotas and limits keep filling up anew.
	today ledger.Period

	granted, charged int64
	expiring         []ledger.Grant
	// reported is what has been taken out of the backlog.
	reported int64
	// alerts are the events that the store is to have written.
	alerts []string
	// seen holds the refusals, alerts and sums that the run has come across.
	seen map[string]bool
}

// maybeTwice repeats a call now and then, as after a lost reply.
func (r *ledgerRun) maybeTwice(call func() error) {
	for range 1 + r.rng.IntN(4)/3 {
		testrig.Must(r.t, call())
	}
}

func (r *ledgerRun) chance(oneIn int) bool { return r.rng.IntN(oneIn) == 0 }

func (r *ledgerRun) balance() ledger.Balance { return ledger.BalanceOf(r.book.Get) }

func (r *ledgerRun) expect(crossings []ledger.Crossing) {
	for _, c := range crossings {
		r.seen[c.Event] = true
		if c.Threshold == 0 {
			c.Left = 0 // which such an event does not tell
		}
		r.alerts = append(r.alerts, fmt.Sprintln(c.Event, c.Threshold, c.Left))
	}
}

func (r *ledgerRun) grant(id string) {
	g := ledger.Grant{Account: "acme", ID: id, Amount: 1 + r.rng.Int64N(16), LowCredits: r.rng.Int64N(8)}
	if r.chance(5) {
		g.Amount = -1 - r.rng.Int64N(10)
	}
	r.drawExpiry(&g)
	r.maybeTwice(func() error {
		_, err := r.s.Grant(r.t.Context(), g)
		return err
	})
	r.expect(ok(r.book.Grant(g)))
	g.GrantState = ledger.GrantStateOf(r.book.Get, id)
	r.granted += g.Moved()
}

// drawExpiry has a grant expire at once, or after the run, or correct a grant that expires.
func (r *ledgerRun) drawExpiry(g *ledger.Grant) {
	switch {
	case len(r.expiring) > 0 && r.chance(4):
		corrected := r.expiring[len(r.expiring)-1-r.rng.IntN(min(len(r.expiring), 3))]
		g.Corrects, g.ExpiresAt = corrected.ID, corrected.ExpiresAt
		g.Amount = []int64{-6, -2, 3}[r.rng.IntN(3)]
	case g.Amount > 0 && r.chance(2):
		g.ExpiresAt = firstDay.Start().AddDate(100, 0, r.rng.IntN(5))
		if r.chance(3) {
			g.ExpiresAt = time.UnixMilli(bookTime)
		}
		r.expiring = append(r.expiring, *g)
	}
}

// bookTime is always the time of the run's book, whose holds are made just before it.
const bookTime = 1

// drawTerms draws each of an account's terms apart from the others.
func (r *ledgerRun) drawTerms() (terms ledger.Terms) {
	terms.Quota = []ledger.Quota{
		{}, {Amount: 15, Per: "day"}, {Amount: 150, Per: "month"}, {Amount: 20, Per: "cycle"},
	}[r.rng.IntN(4)]
	terms.Cycle.Start = 1924905600 + int64(r.today)
	terms.Postpaid = r.chance(2)
	terms.Reported = !r.chance(4)
	terms.LowQuota, terms.LowCredits = r.rng.Int64N(8), r.rng.Int64N(8)
	if r.chance(2) {
		terms.SpendLimit = new(r.rng.Int64N(60))
	}
	if r.chance(3) {
		// Nothing leaves these windows during the run, so each day has windows of its own.
		length := time.Hour + time.Duration(r.today%100)*time.Second
		limits := []ledger.CostLimit{{Amount: 25, Window: length}, {Amount: 40, Window: 2 * length}}[r.rng.IntN(2):]
		terms.CostLimits = &limits
	}
	return terms
}

// drawKey gives a hold no key, or one of two keys and their successors, perhaps with a quota.
func (r *ledgerRun) drawKey(h *ledger.Hold) {
	if r.chance(4) {
		return
	}
	h.Key.RootKeyID = fmt.Sprint("key_", r.rng.IntN(2))
	h.Origin.KeyID = h.Key.RootKeyID
	if r.chance(2) {
		h.Origin.KeyID += "_successor"
	}
	h.Key.Quota = []ledger.Quota{{}, {Amount: 20, Per: "day"}, {Amount: 200, Per: "month"}}[r.rng.IntN(3)]
}

func (r *ledgerRun) hold() {
	h := newHold(r.rng.Int64N(10), r.drawTerms())
	h.Day = r.today - ledger.Period(r.rng.IntN(2))
	h.Free = r.chance(10)
	h.Origin.Label = []string{"", "search", "big model"}[r.rng.IntN(3)]
	r.drawKey(h)
	lapses := r.chance(8)
	if lapses {
		h.Lease = time.Millisecond
	}
	wantFunds, want := r.book.Hold(h, 0)
	r.maybeTwice(func() error {
		got := r.s.Reserve(r.t.Context(), store.Reservation{Hold: h})
		testrig.Equal(r.t, "the hold's result", describe(got.Before, got.Held), describe(wantFunds, want))
		return got.HoldErr
	})
	if lapses {
		time.Sleep(3 * time.Millisecond)
		r.book.Reap(bookTime)
	}
	if want {
		r.open = append(r.open, h)
	} else {
		r.seen[h.Refusal(wantFunds, nil).Code] = true
	}
}

// describe gives a wait to the nearest hour, since the store's clock moves and the book's does not.
func describe(funds ledger.Funds, held bool) string {
	funds = slices.Clone(funds)
	for i := range funds {
		funds[i].Wait = funds[i].Wait.Round(time.Hour)
	}
	return fmt.Sprint(funds, held)
}

func (r *ledgerRun) close(key string) {
	ctx, i := r.t.Context(), r.rng.IntN(len(r.open))
	charge := ledger.Charge{Hold: r.open[i], Cost: r.rng.Int64N(12)}
	r.open = slices.Delete(r.open, i, i+1)
	r.book.Close(charge.Hold.Token)
	if charge.Hold.Origin.Label == "big model" {
		charge.Hold.Origin.Usage = &ledger.Usage{Input: 1, Output: 2, CacheRead: 3, CacheWrite: r.rng.Int64N(3)}
	}
	switch r.rng.IntN(4) {
	case 0:
		r.maybeTwice(func() error { return r.s.Refund(ctx, charge.Hold) })
		return
	case 1:
		r.maybeTwice(func() error { return r.s.Charge(ctx, charge) })
	default:
		c := claimOf("acme", key)
		win(r.t, r.s, c)
		ending := idempotency.Settlement{Response: &idempotency.Response{Status: 200}, Charge: &charge}
		r.maybeTwice(func() error { return r.s.Settle(ctx, c, ending) })
	}
	r.expect(r.book.Charge(charge))
	r.charged += charge.Cost
}

// report takes the open report out of the backlog, and has a charge come while it does.
func (r *ledgerRun) report(key string) {
	ctx := r.t.Context()
	id := ok(r.s.Backlog(ctx, "acme")).Open.ID
	var charging sync.WaitGroup
	if len(r.open) > 0 {
		charging.Go(func() { r.close(key) })
	}
	var amount int64
	err := r.s.UpdateBacklog(ctx, "acme", func(b *ledger.Backlog) error {
		if report := b.Find(id); report != nil {
			amount = report.Amount
		}
		b.Remove(id)
		return nil
	})
	charging.Wait()
	testrig.Must(r.t, err)
	r.reported += amount
}

func (r *ledgerRun) checkTotals() {
	t := r.t
	balance, month := usage(t, r.s, lastDay.Month())
	r.book.Expire() // as the store has
	var expired int64
	for _, g := range ok(r.s.Grants(t.Context(), "acme")) {
		testrig.Equal(t, "the state of the grant "+g.ID, g.GrantState, ledger.GrantStateOf(r.book.Get, g.ID))
		expired += g.Expired
		if 0 < g.Remaining && g.Remaining < g.Amount {
			r.seen["grant e"] = true
		}
	}
	testrig.Equal(t, "balance + held + spent + expired", balance.Credits+balance.Held+month.Credits+expired, r.granted)
	testrig.Equal(t, "all usage", month.Used()+month.Sandbox, r.charged)
	testrig.Equal(t, "balance", balance, r.balance())
	var unreported int64
	testrig.Must(t, r.s.EachBacklog(t.Context(), func(_ string, b ledger.Backlog) { unreported = b.Open.Amount }))
	testrig.Equal(t, "usage for Stripe", r.reported+unreported, r.sums[ledger.Sum{Kind: ledger.Unreported}])
}

// checkSums compares every tally, and every count of a key's usage.
func (r *ledgerRun) checkSums() {
	periods := make(map[ledger.Period]bool)
	counts := make(map[ledger.KeyCount]int64)
	for _, sums := range []ledger.SumMap{r.sums, r.book.Held} {
		for sum, amount := range sums {
			switch {
			case sum.IsCount():
				counts[ledger.KeyCount{Day: sum.Period, Kind: ledger.CountKind(sum.Kind[0]), Key: sum.Key}] = amount
				r.seen["count "+string(sum.Kind)] = true
			case sum.Period != 0:
				periods[sum.Period] = true
				r.seen["tally "+string(sum.Kind)] = true
			case sum.Kind == ledger.Expired || sum.Kind == ledger.Offset || sum.Kind == ledger.Lasting:
				r.seen["grant "+string(sum.Kind)] = true
			}
		}
	}
	for period := range periods {
		wantUsage(r.t, r.s, period, r.balance(), ledger.TallyOf(r.book.Get, period))
	}
	stored := ok(r.s.KeyUsage(r.t.Context(), "acme", []ledger.Period{lastDay.Month()}))
	maps.Copy(stored, ok(r.s.LabelUsage(r.t.Context(), "acme", []ledger.Period{lastDay.Month()})))
	testrig.Equal(r.t, "the usage of keys and labels", fmt.Sprint(stored), fmt.Sprint(counts))
}

func (r *ledgerRun) checkAlerts(queue outbox.Queue) {
	var written []string
	for _, item := range ok(r.s.ListEvents(r.t.Context(), queue, "", len(r.alerts)+1)) {
		var entry struct {
			Type string
			Body struct {
				Data struct{ Threshold, Remaining int64 }
			}
		}
		testrig.Must(r.t, json.Unmarshal(item.Value, &entry))
		written = append(written, fmt.Sprintln(entry.Type, entry.Body.Data.Threshold, entry.Body.Data.Remaining))
	}
	testrig.Equal(r.t, "the alerts", strings.Join(written, ""), strings.Join(r.alerts, ""))
}

func testLedgerProperty(t *testing.T, open Open) {
	alerts := []outbox.Type{outbox.QuotaLow, outbox.QuotaExhausted, outbox.CreditsLow, outbox.CreditsExhausted}
	router := new(outbox.Router)
	router.SetRoutes([]*outbox.Route{{Name: "alerts", Types: alerts}})
	s := open(router)
	defer closeStore(t, s)

	r := &ledgerRun{t: t, s: s, rng: rand.New(rand.NewPCG(5, 6)), seen: make(map[string]bool)}
	r.sums = make(ledger.SumMap)
	r.book = ledger.NewBook(ledger.NewMemory(r.sums))
	r.book.Reap(bookTime)
	for step := range 900 {
		r.today = lastDay - 14 + ledger.Period(step/60)
		switch choice := r.rng.IntN(12); {
		case choice == 0:
			r.grant(fmt.Sprint(step))
		case step%15 == 0:
			r.report(fmt.Sprint(step))
		case choice < 6 || len(r.open) == 0:
			r.hold()
		default:
			r.close(fmt.Sprint(step))
		}
		r.checkTotals()
	}
	r.checkSums()
	r.checkAlerts(outbox.Queue{Sink: "alerts", Lane: outbox.Pending})

	testrig.Equal(t, "some usage was reported", r.reported > 0, true)
	testrig.Equal(t, "what the run has come across", strings.Join(slices.Sorted(maps.Keys(r.seen)), ", "),
		"cost_limit_exceeded, count C, count I, count L, count N, count O, count R, count U, count W, "+
			"count r, count s, count u, credits.exhausted, credits.low, "+
			"grant d, grant e, grant o, grant x, insufficient_credits, key_quota_exhausted, "+
			"quota.exhausted, quota.low, quota_exhausted, spend_limit_reached, "+
			"tally c, tally p, tally q, tally s, tally t, tally y")
}
