package outbox

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func repeat(account string, n int) []string { return slices.Repeat([]string{account}, n) }

func TestEventOnWhichTheSinkFailsHoldsUpNoOtherAndIsNeverLost(t *testing.T) {
	for name, tc := range map[string]struct{ before, bad, after int }{
		"first":                  {0, 1, 20},
		"in the middle":          {7, 1, 13},
		"last":                   {20, 1, 0},
		"a run of over a batch":  {0, 45, 5},
		"a run between the good": {5, 45, 5},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				accounts := slices.Concat(repeat("good", tc.before), repeat("bad", tc.bad), repeat("good", tc.after))
				store, r := storeWith(accounts...), &receiver{answer: forSubject("bad", 500)}
				route := r.route("hook", 0)
				route.Batch = 30
				startRelays(t, store, route)
				pass(15 * time.Second)
				rig.Equal(t, "taken", len(r.taken()), tc.before+tc.after)
				rig.Equal(t, "lanes", store.lanes("hook"), [3]int64{0, int64(tc.bad), 0})
				r.answerWith(nil)
				pass(longestFailurePause)
				rig.Equal(t, "taken once the sink is mended", len(r.taken()), len(accounts))
			})
		})
	}
}

func TestEventThatWasSetAsideIsRetriedEveryMinuteForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, r := storeWith("good", "bad"), &receiver{answer: forSubject("bad", 500)}
		startRelays(t, store, r.route("hook", 0))
		pass(10 * time.Minute)
		pauses := pausesBetween(r.received())
		rig.Equal(t, "the last pauses", fmt.Sprint(pauses[len(pauses)-3:]), "[1m0s 1m0s 1m0s]")
		rig.Equal(t, "lanes", store.lanes("hook"), [3]int64{0, 1, 0})
	})
}

func TestSinkThatFailsOnEverythingHasNoEventSetAside(t *testing.T) {
	for _, status := range []int{0, 429, 500} {
		synctest.Test(t, func(t *testing.T) {
			store, r := storeWith("a", "b", "c", "d"), &receiver{answer: always(status)}
			startRelays(t, store, r.route("hook", 0))
			pass(time.Minute)
			rig.Equal(t, fmt.Sprint("lanes after ", status), store.lanes("hook"), [3]int64{4, 0, 0})
			r.answerWith(nil)
			pass(lastPause)
			posts := r.received()
			rig.Equal(t, "taken", fmt.Sprint(r.taken()), "[a b c d]")
			first, last := posts[0], posts[len(posts)-1]
			rig.Equal(t, "the batch's ID", last.header.Get("Webhook-Id"), first.header.Get("Webhook-Id"))
		})
	}
}

func TestSinkThatIsTooSlowForABatchGetsSmallerOnesInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var accounts []string
		for i := range 60 {
			accounts = append(accounts, fmt.Sprint(i))
		}
		store, r := storeWith(accounts...), new(receiver)
		r.answerWith(func(_ http.Header, events []Event) int {
			time.Sleep(time.Duration(len(events)) * 700 * time.Millisecond)
			return http.StatusOK
		})
		startRelays(t, store, r.route("hook", 0))
		pass(10 * time.Minute)
		rig.Equal(t, "taken", fmt.Sprint(r.taken()), fmt.Sprint(accounts))
		rig.Equal(t, "lanes", store.lanes("hook"), [3]int64{})
	})
}
