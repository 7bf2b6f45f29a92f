package cached

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// counter finds 1, then 2, and so on, and takes a time for each.
func counter(takes time.Duration) func(context.Context) (int64, error) {
	var n atomic.Int64
	return func(context.Context) (int64, error) {
		time.Sleep(takes)
		return n.Add(1), nil
	}
}

func TestResultServesLongerTheSlowerItWasToFind(t *testing.T) {
	for _, tc := range []struct{ takes, fresh, serves time.Duration }{
		{quick, time.Millisecond, time.Millisecond},
		{time.Second, time.Second, 20 * time.Second},
		{time.Second, time.Minute, time.Minute},
		{time.Minute, 0, keepFor},
	} {
		synctest.Test(t, func(t *testing.T) {
			var r Result[int64]
			find := counter(tc.takes)
			getAfter := func(wait time.Duration) int64 {
				time.Sleep(wait)
				synctest.Wait()
				n, _, err := r.Get(t.Context(), tc.fresh, find)
				rig.Must(t, err)
				return n
			}
			got := []int64{getAfter(0), getAfter(tc.serves - 1), getAfter(1)}
			rig.Equal(t, fmt.Sprintf("%+v", tc), fmt.Sprint(got), "[1 1 2]")
		})
	}
}

func TestCallerWhoCannotWaitGetsTheLastResultAndTheSearchGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Result[int64]
		find := counter(10 * time.Second)
		get := func() string {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			n, _, err := r.Get(ctx, 0, find)
			return fmt.Sprint(n, err)
		}
		for range 2 {
			rig.Equal(t, "with no result yet", get(), "0 context deadline exceeded")
		}
		time.Sleep(5 * time.Minute)
		rig.Equal(t, "with an old result", get(), "1 <nil>")
		time.Sleep(10 * time.Second)
		rig.Equal(t, "once the search has ended", get(), "2 <nil>")
	})
}
