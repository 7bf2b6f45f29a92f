package storetest

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func spendOf(caller string, cost int64, limits ...limit.Limit) limit.Spend {
	return limit.Spend{Counter: limit.NewCounter("test", limit.Subject{Value: caller}), Limits: limits, Cost: cost}
}

// timestamps is the plain model of a limiter: one time for each unit admitted.
type timestamps []time.Time

// within counts the admissions that are less than length old at the given time.
func (ts timestamps) within(length time.Duration, at time.Time) (n int64) {
	for i := len(ts) - 1; i >= 0 && at.Sub(ts[i]) < length; i-- {
		n++
	}
	return n
}

// fits reports whether a request has room at a time, in windows that are longer
// by the given thousandths.
func (ts timestamps) fits(s limit.Spend, at time.Time, thousandths int64) bool {
	for _, l := range s.Limits {
		if ts.within(l.Window+time.Duration(int64(l.Window)*thousandths/limit.Slots), at)+s.Cost > l.Requests {
			return false
		}
	}
	return true
}

// CheckLimiter makes random requests, with pause between them, and holds each
// decision against a plain list of timestamps, by the store's own clock. It
// returns how many were admitted.
func CheckLimiter(
	t *testing.T, s limit.Store, rng *rand.Rand, limits []limit.Limit, requests int, pause func(),
) (admitted int) {
	t.Helper()
	var model timestamps
	var promised time.Time // when the last refusal said that a request would pass
	spend := spendOf("property", 1, limits...)
	for range requests {
		pause()
		if promised.IsZero() {
			spend.Cost = 1 + rng.Int64N(3)
		}
		d := ok(s.Spend(t.Context(), spend))
		switch {
		case d.Allowed && !model.fits(spend, d.At, 0):
			t.Fatalf("%+v passed a limit of %+v", d, limits)
		case !d.Allowed && model.fits(spend, d.At, 1):
			t.Fatalf("%+v is more than 0.1%% of a window too cautious for %+v", d, limits)
		case !promised.IsZero() && d.Allowed == d.At.Before(promised):
			t.Fatalf("%+v, but a retry was to pass from %s on", d, promised)
		case !d.Allowed:
			promised = d.At.Add(d.Reset)
			continue
		}
		admitted, promised = admitted+1, time.Time{}
		if rng.IntN(10) == 0 {
			testrig.Must(t, s.Unspend(t.Context(), spend, d.At))
			continue
		}
		for range spend.Cost {
			model = append(model, d.At)
		}
		checkRemaining(t, model, limits, d)
	}
	return admitted
}

func checkRemaining(t *testing.T, model timestamps, limits []limit.Limit, d limit.Decision) {
	t.Helper()
	most, least := int64(limit.MaxRequests), int64(limit.MaxRequests)
	for _, l := range limits {
		most = min(most, l.Requests-model.within(l.Window, d.At))
		least = min(least, l.Requests-model.within(l.Window+l.Window/limit.Slots, d.At))
	}
	if d.Remaining > most || d.Remaining < least {
		t.Fatalf("%+v: want from %d to %d remaining", d, least, most)
	}
}

func testLimiterProperty(t *testing.T, s store.Store) {
	rng := rand.New(rand.NewPCG(1, 2))
	limits := []limit.Limit{
		{Requests: 12, Window: 60 * time.Millisecond},
		{Requests: 60, Window: 700 * time.Millisecond},
	}
	const requests = 1500
	admitted := CheckLimiter(t, s, rng, limits, requests, func() {
		if rng.IntN(20) == 0 {
			time.Sleep(time.Duration(rng.IntN(40)) * time.Millisecond)
		}
	})
	if admitted < 40 || admitted == requests {
		t.Errorf("%d of %d were admitted, which tests little", admitted, requests)
	}
}

func testLimitConcurrently(t *testing.T, s store.Store) {
	var admitted atomic.Int64
	var wg sync.WaitGroup
	for range 300 {
		wg.Go(func() {
			if ok(s.Spend(t.Context(), spendOf("caller", 1, limit.Limit{Requests: 100, Window: time.Hour}))).Allowed {
				admitted.Add(1)
			}
		})
	}
	wg.Wait()
	testrig.Equal(t, "admitted", admitted.Load(), 100)
}

func testAllOrNone(t *testing.T, s store.Store) {
	ctx := t.Context()
	wide := limit.Limit{Requests: limit.MaxRequests, Window: limit.MaxWindow}
	narrow := limit.Limit{Requests: 4, Window: time.Hour}
	for i, want := range []bool{true, true, false, false} {
		d := ok(s.Spend(ctx, spendOf("caller", 2, wide, narrow)))
		if d.Allowed != want || d.Limit != narrow {
			t.Fatalf("request %d: %+v", i, d)
		}
	}
	testrig.Equal(t, "left of the wide limit",
		ok(s.Spend(ctx, spendOf("caller", 0, wide))).Remaining, limit.MaxRequests-4)

	d := ok(s.Spend(ctx, spendOf("other", 5, narrow)))
	if d.Allowed || d.Reset != narrow.Window {
		t.Errorf("a cost over the limit: %+v", d)
	}
}

func testUnspendAndReset(t *testing.T, s store.Store) {
	ctx, spend := t.Context(), spendOf("caller", 1, limit.Limit{Requests: 2, Window: time.Hour})
	first := ok(s.Spend(ctx, spend))
	ok(s.Spend(ctx, spend))
	testrig.Must(t, s.Unspend(ctx, spend, first.At))
	testrig.Equal(t, "allowed after one was taken back", ok(s.Spend(ctx, spend)).Allowed, true)
	testrig.Equal(t, "allowed after that", ok(s.Spend(ctx, spend)).Allowed, false)
	testrig.Must(t, s.ResetLimits(ctx, spend.Counter, spend.Limits))
	testrig.Equal(t, "remaining after a reset", ok(s.Spend(ctx, spend)).Remaining, 1)
}

func testSlots(t *testing.T, s store.Store) {
	ctx, slots := t.Context(), make([]limit.Slot, 20)
	taken := make(chan *limit.Slot, len(slots))
	var wg sync.WaitGroup
	for i := range slots {
		slots[i] = limit.Slot{Capacity: 3, Token: [12]byte{byte(i)}, Lease: time.Minute}
		wg.Go(func() {
			if ok(s.Occupy(ctx, &slots[i])) {
				taken <- &slots[i]
			}
		})
	}
	wg.Wait()
	testrig.Equal(t, "slots", len(taken), 3)
	first, late := <-taken, &limit.Slot{Capacity: 3, Token: [12]byte{99}, Lease: time.Minute}
	testrig.Equal(t, "room for a repeat, and for another",
		[2]bool{ok(s.Occupy(ctx, first)), ok(s.Occupy(ctx, late))}, [2]bool{true, false})
	testrig.Must(t, errors.Join(s.RenewSlot(ctx, first), s.Vacate(ctx, first), s.Vacate(ctx, first)))
	testrig.Equal(t, "room for one more, and for two",
		[2]bool{ok(s.Occupy(ctx, late)), ok(s.Occupy(ctx, first))}, [2]bool{true, false})
}
