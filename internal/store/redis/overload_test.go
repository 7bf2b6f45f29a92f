package redis

import (
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestWaitOfAnOverloadedNodeIsNotTheStores(t *testing.T) {
	t.Parallel()
	const timeout = 500 * time.Millisecond
	for _, row := range []struct {
		name                          string
		overloaded, answering, served bool
	}{
		{"Redis answers an overloaded node", true, true, true},
		{"Redis is silent to an overloaded node", true, false, false},
		{"Redis is late to a node at ease", false, true, false},
	} {
		t.Run(row.name, func(t *testing.T) {
			t.Parallel()
			relay := testrig.StartRelay(t, testrig.StartRedis(t).Addr)
			opts := optionsFor("redis://" + relay.Addr)
			opts.Timeout = timeout
			s := open(t, opts)
			defer s.Close()
			later := time.Now().Add(time.Hour)
			o := &s.link.routes[0].Load().overload
			var answeredAt *time.Time
			if row.answering {
				answeredAt = &later
			}
			if row.overloaded {
				o.notedAt.Store(&later)
			}
			done := make(chan struct{})
			defer close(done)
			go func() { // as other calls would, or would not
				for {
					o.answeredAt.Store(answeredAt)
					select {
					case <-done:
						return
					case <-time.After(time.Millisecond):
					}
				}
			}()

			// The reply comes well within the pipeline's time, but after what the request has left.
			budget := new(store.Budget)
			budget.Spend(timeout - 10*time.Millisecond)
			relay.Before("slow", func() { time.Sleep(timeout / 2) })
			err := s.link.do(budget, command(0, "echo", "slow"))
			testrig.Equal(t, "it was served", err == nil, row.served)
			budget.Spend(maxExtension)
			err = s.link.do(budget, command(0, "echo", "past the extension"))
			testrig.Fails(t, err, "no answer from Redis in time")
		})
	}
}
