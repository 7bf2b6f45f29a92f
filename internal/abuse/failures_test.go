package abuse

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// memoryBlocks is a store of Blocks in memory, which several lists can share.
type memoryBlocks struct {
	mu     sync.Mutex
	blocks []Block
}

func (s *memoryBlocks) WriteBlocks(_ context.Context, blocks []Block) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range blocks {
		b.Sequence = int64(len(s.blocks) + 1)
		s.blocks = append(s.blocks, b)
	}
	return nil
}

func (s *memoryBlocks) ReadBlocks(_ context.Context, after int64, n int) ([]Block, int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	unread := s.blocks[after:]
	return slices.Clone(unread[:min(n, len(unread))]), int64(len(s.blocks)), nil
}

func (*memoryBlocks) BlocksChanged() bool { return true }

func newFailures() Failures {
	return Failures{
		Store: limit.NewMemory(time.Now), Fallback: limit.NewMemory(time.Now), List: &List{Store: new(memoryBlocks)},
		Window: time.Minute, BlockFor: time.Hour,
	}
}

var address = Suspect{Target{IP, true, "192.0.2.1"}, 10}

func outcomeOf(v Verdict) string {
	switch {
	case v.Refuse > 0:
		return "blocked"
	case v.Throttle:
		return "throttled"
	default:
		return "served"
	}
}

// logIn returns the verdict on a login, which ends with a result after it has run for a time.
func (f Failures) logIn(ctx context.Context, takes time.Duration, result Result) string {
	before := f.Judge(ctx, address)
	login, v := f.Begin(ctx, context.Background, nil, address)
	if login == nil {
		return outcomeOf(v)
	}
	time.Sleep(takes)
	login.End(ctx, result)
	return outcomeOf(before)
}

func TestFailuresWithinTheWindowThrottleAndThenBlock(t *testing.T) {
	for _, tc := range []struct {
		who    string
		gaps   []time.Duration
		result Result
		want   string
	}{
		{"a stuffer in bursts", []time.Duration{0, 0, 0, time.Second}, Failed, "[served throttled blocked]"},
		{"a stuffer who hangs up", []time.Duration{time.Second}, Abandoned, "[served throttled blocked]"},
		{"seven failures a minute", []time.Duration{8 * time.Second}, Failed, "[served throttled]"},
		{"six failures a minute", []time.Duration{10 * time.Second}, Failed, "[served]"},
		{"a busy office", []time.Duration{0}, Passed, "[served]"},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFailures()
			var seen []string
			for i := range 20 {
				seen = append(seen, f.logIn(t.Context(), 0, tc.result))
				time.Sleep(tc.gaps[i%len(tc.gaps)])
			}
			rig.Equal(t, tc.who, fmt.Sprint(slices.Compact(seen)), tc.want)
		})
	}
}

func TestBlockReachesOtherNodesAndEndsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, f := t.Context(), newFailures()
		other := &List{Store: f.List.Store}
		go other.Follow(ctx)
		for range address.Threshold {
			f.Fail(ctx, address)
		}
		time.Sleep(followEvery)
		synctest.Wait()
		rig.Equal(t, "left on another node", other.BlockedFor(address.Target, time.Now()), time.Hour-followEvery)
		time.Sleep(time.Hour - followEvery - time.Second)
		rig.Equal(t, "in its last second", f.Judge(ctx, address), Verdict{Rule: "ip_failures", Refuse: time.Second})
		time.Sleep(time.Second)
		rig.Equal(t, "a login after it", f.logIn(ctx, 0, Passed), "served")
		rig.Equal(t, "it holds on another node", other.BlockedFor(address.Target, time.Now()) > 0, false)
	})
}

func TestLoginsAtOnceWaitForTheResultsOfThoseInFlight(t *testing.T) {
	for _, tc := range []struct {
		takes      time.Duration
		result     Result
		wantServed int64
	}{
		{time.Second, Passed, 60},
		{time.Second, Failed, 10},
		{maxLoginWait + time.Second, Passed, 10},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFailures()
			var served atomic.Int64
			var logins sync.WaitGroup
			for range 60 {
				logins.Go(func() {
					if f.logIn(t.Context(), tc.takes, tc.result) != "blocked" {
						served.Add(1)
					}
				})
			}
			logins.Wait()
			rig.Equal(t, fmt.Sprintf("served of %+v", tc), served.Load(), tc.wantServed)
		})
	}
}
