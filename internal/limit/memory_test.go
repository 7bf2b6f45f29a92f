package limit_test

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestLimiterAgreesWithAListOfTimestamps(t *testing.T) {
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 0))
		now := time.Unix(1_800_000_000, 0)
		window := time.Duration(1+rng.IntN(100_000)) * time.Millisecond
		limits := []limit.Limit{
			{Requests: 3 + rng.Int64N(50), Window: window}, {Requests: 3 + rng.Int64N(500), Window: 7 * window},
		}
		storetest.CheckLimiter(t, limit.NewMemory(func() time.Time { return now }), rng, limits, 3000, func() {
			// Gaps on every scale, from within one entry to past a whole window.
			gap := rng.Int64N(1 + 2*window.Microseconds()>>rng.IntN(16))
			now = now.Add(time.Duration(gap) * time.Microsecond)
		})
	}
}

func spendOf(caller int, l limit.Limit) limit.Spend {
	counter := limit.NewCounter("default", limit.Subject{Value: strconv.Itoa(caller)})
	return limit.Spend{Counter: counter, Limits: []limit.Limit{l}, Cost: 1}
}

func TestIdleCallerIsSmallAndForgotten(t *testing.T) {
	const callers = 60_000
	for _, l := range []limit.Limit{
		{Requests: 10, Window: time.Minute}, {Requests: 10_000_000, Window: 24 * time.Hour},
	} {
		now := time.Now()
		m := limit.NewMemory(func() time.Time { return now })
		empty := testrig.LiveHeap()
		for i := range 3 * callers {
			_, err := m.Spend(t.Context(), spendOf(i%callers, l))
			testrig.Must(t, err)
		}
		each := (testrig.LiveHeap() - empty) / callers
		t.Logf("an idle caller with %+v takes %d bytes", l, each)
		if each > 300 {
			t.Error("want at most 300")
		}
		now = now.Add(l.Window)
		m.Sweep()
		if left := (testrig.LiveHeap() - empty) / callers; left > 1 {
			t.Errorf("after the window, each still takes %d bytes", left)
		}
		runtime.KeepAlive(m)
	}
}

func TestOwnerWithManyWindowsLeavesRoomForOthers(t *testing.T) {
	for _, kind := range []limit.Spend{{}, {ByPlaceholder: true}, {Expendable: true}} {
		now := time.Now()
		m, made := limit.NewMemory(func() time.Time { return now }), 0
		open := func(owner string) error {
			made++
			spend := spendOf(made, limit.Limit{Requests: 1, Window: time.Minute})
			spend.Counter[0] = 0 // so that one shard fills
			spend.Owner, spend.ByPlaceholder, spend.Expendable = owner, kind.ByPlaceholder, kind.Expendable
			_, err := m.Spend(t.Context(), spend)
			return err
		}
		var err error
		for err == nil {
			err = open("hog")
		}
		if !errors.Is(err, problem.ShareExceeded) {
			t.Errorf("after %d windows: %v", made, err)
		}
		for range 400 {
			testrig.Must(t, open("other"))
		}
		if kind.ByPlaceholder {
			kind = limit.Spend{Expendable: true}
			testrig.Must(t, open("a caller with no account"))
		}
		now = now.Add(time.Minute)
		m.Sweep()
		testrig.Must(t, open("hog"))
	}
}

func TestLogDoesNotGrowWithTheLimit(t *testing.T) {
	now := time.Now()
	m := limit.NewMemory(func() time.Time { return now })
	spend := spendOf(0, limit.Limit{Requests: 10_000_000, Window: time.Minute})
	for range 200_000 {
		now = now.Add(700 * time.Microsecond)
		_, err := m.Spend(t.Context(), spend)
		testrig.Must(t, err)
	}
	entries := 0
	for log := range m.Logs() {
		entries += len(log.Entries)
	}
	if entries < limit.Slots || entries > limit.Slots+1 {
		t.Errorf("the log has %d entries", entries)
	}
}

func BenchmarkSpend(b *testing.B) {
	m := limit.NewMemory(limit.SteadyClock())
	spend := spendOf(0, limit.Limit{Requests: limit.MaxRequests, Window: time.Second})
	b.ReportAllocs()
	for b.Loop() {
		if d, err := m.Spend(b.Context(), spend); err != nil || !d.Allowed {
			b.Fatal(d, err)
		}
	}
}
