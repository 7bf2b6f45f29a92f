package store

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestYieldingIsBounded(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var y Yielder
		// yields counts those for a queue that grows by growth in each, which takes pause.
		yields := func(growth int, pause time.Duration) (n int) {
			looks := 0
			y.Yield(4, func() int {
				if looks++; looks%2 == 1 {
					n++
					time.Sleep(pause)
				}
				return looks * growth
			})
			return n
		}
		testrig.Equal(t, "yields for a lone request", yields(0, 0), 1)
		testrig.Equal(t, "yields for a queue that keeps growing", yields(1, 0), 4)
		testrig.Equal(t, "yields until it has taken too long", yields(1, slowYield*2/3), 2)
		testrig.Equal(t, "yields on a busy node", yields(1, 0), 0)
		time.Sleep(busyFor)
		testrig.Equal(t, "yields a while later", yields(1, 0), 4)
	})
}
