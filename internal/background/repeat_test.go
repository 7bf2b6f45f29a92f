package background

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestRepeaterPausesAfterEachCallUntilItIsStopped(t *testing.T) {
	for _, stopAfter := range []time.Duration{26 * time.Second, 35 * time.Second} { // during a call, and after it
		synctest.Test(t, func(t *testing.T) {
			var r Repeater
			began, calls := time.Now(), make(chan time.Duration, 100)
			r.Start(10*time.Second, func() {
				calls <- time.Since(began)
				time.Sleep(5 * time.Second)
			})
			time.Sleep(stopAfter)
			r.Stop()
			time.Sleep(time.Minute)
			rig.Equal(t, "calls", len(calls), 2)
			rig.Equal(t, "their times", fmt.Sprint(<-calls, <-calls), "10s 25s")
		})
	}
}
