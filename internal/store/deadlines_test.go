package store

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"
)

func TestSharedDeadlineIsNeverLateAndBarelyEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ds Deadlines
		rng, timers := rand.New(rand.NewPCG(1, 2)), make(map[<-chan struct{}]bool)
		for range 1000 {
			time.Sleep(100 * time.Microsecond)
			began, wait := time.Now(), 250*time.Millisecond>>(rng.IntN(50)/49)
			passed := ds.After(began, wait)
			timers[passed] = true
			go func() {
				<-passed
				if time.Since(began) > wait || time.Since(began) < wait-wait/64 {
					t.Errorf("a wait of %s took %s", wait, time.Since(began))
				}
			}()
		}
		time.Sleep(time.Second)
		if len(timers) > 100 {
			t.Errorf("1000 waits had %d timers", len(timers))
		}
	})
}
