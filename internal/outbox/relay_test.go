package outbox

import (
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestEventGoesAtOnceToEachSinkThatWantsItThoughAnotherIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, all, narrow, down := newMemoryStore(), new(receiver), new(receiver), &receiver{answer: always(0)}
		onlyErasures := narrow.route("narrow", 0)
		onlyErasures.Types = []Type{AccountDeleted}
		relays := startRelays(t, store, down.route("down", 0), all.route("all", 0), onlyErasures)
		commit(store, relays.Router, OfSuspension("suspended", true, "admin"))
		commit(store, relays.Router, OfErasure("erased"))
		synctest.Wait()
		rig.Equal(t, "the sink of all types", fmt.Sprint(all.taken()), "[suspended erased]")
		rig.Equal(t, "the sink of one type", fmt.Sprint(narrow.taken()), "[erased]")
		rig.Equal(t, "left for the sink that is up", store.lanes("all"), [3]int64{})
		rig.Equal(t, "left for the sink that is down", store.lanes("down"), [3]int64{2, 0, 0})
	})
}

func TestPauseForASinkThatIsDownDoublesUpToTenSecondsAndThenStartsOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, r := storeWith("a"), &receiver{answer: always(0)}
		relays := startRelays(t, store, r.route("hook", 0))
		pass(40 * time.Second)
		rig.Equal(t, "pauses", fmt.Sprint(pausesBetween(r.received())), "[250ms 500ms 1s 2s 4s 8s 10s 10s]")
		r.answerWith(nil)
		pass(10 * time.Second)
		rig.Equal(t, "taken", fmt.Sprint(r.taken()), "[a]")

		r.answerWith(always(0))
		before := len(r.received())
		commit(store, relays.Router, OfErasure("b"))
		pass(time.Second)
		rig.Equal(t, "pauses in the next outage", fmt.Sprint(pausesBetween(r.received()[before:])), "[250ms 500ms]")
	})
}

func TestRetryAfterIsObeyedForUpToAnHour(t *testing.T) {
	for _, tc := range []struct {
		status     int
		retryAfter string
		want       time.Duration
	}{
		{401, "3", 3 * time.Second},
		{429, "120", 2 * time.Minute},
		{503, "Sat, 01 Jan 2000 00:00:30 GMT", 30 * time.Second}, // synctest's clock starts at that midnight
		{503, "86400", time.Hour},
		{503, "soon", firstPause},
	} {
		synctest.Test(t, func(t *testing.T) {
			store, r := storeWith("a"), new(receiver)
			r.answerWith(func(h http.Header, _ []Event) int {
				r.answerWith(nil)
				h.Set("Retry-After", tc.retryAfter)
				return tc.status
			})
			relays := startRelays(t, store, r.route("hook", 0))
			commit(store, relays.Router, OfErasure("b")) // which must not end the pause
			pass(tc.want)
			rig.Equal(t, "the pause after "+tc.retryAfter, pausesBetween(r.received())[0], tc.want)
			rig.Equal(t, "taken", fmt.Sprint(r.taken()), "[a b]")
		})
	}
}

func TestReloadEndsAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		down, moved := &receiver{answer: always(0)}, new(receiver)
		relays := startRelays(t, storeWith("a"), down.route("hook", 0))
		pass(time.Minute)
		relays.Run([]*Route{moved.route("hook", 0)})
		synctest.Wait()
		rig.Equal(t, "taken at the new address", fmt.Sprint(moved.taken()), "[a]")
	})
}

func TestOneNodeRelaysUntilItStopsOrItsLeaseLapses(t *testing.T) {
	for name, tc := range map[string]struct {
		killed bool
		// The second node takes over between these times after the first has ended.
		notBefore, by time.Duration
	}{
		"stopped": {by: heartbeatEvery},
		"killed":  {killed: true, notBefore: leadLease - heartbeatEvery, by: leadLease + heartbeatEvery},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const runFor = time.Minute + time.Second
				store, first, second := storeWith("a"), &receiver{answer: always(0)}, new(receiver)
				var firstStore Store = store
				if tc.killed {
					firstStore = cutOff{store, time.Now().Add(runFor)}
				}
				leader := startRelays(t, firstStore, first.route("hook", 0))
				startRelays(t, store, second.route("hook", 0))
				pass(runFor)
				leader.Stop()
				pass(tc.notBefore)
				rig.Equal(t, "posts of the node that does not lead", len(second.received()), 0)
				pass(tc.by - tc.notBefore)
				rig.Equal(t, "taken", fmt.Sprint(second.taken()), "[a]")
				rig.Equal(t, "its ID", second.received()[0].events[0].ID, first.received()[0].events[0].ID)
			})
		})
	}
}

func TestNodeThatLosesTheLeadStopsSending(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &receiver{answer: always(0)}
		startRelays(t, cutOff{storeWith("a"), time.Now().Add(time.Second)}, r.route("hook", 0))
		pass(heartbeatEvery)
		sent := len(r.received())
		pass(time.Minute)
		rig.Equal(t, "posts", len(r.received()), sent)
	})
}

func TestDeliveryMayFinishForTwoSecondsAfterAStop(t *testing.T) {
	for takes, wantLeft := range map[time.Duration]int64{time.Second: 0, 3 * time.Second: 1} {
		synctest.Test(t, func(t *testing.T) {
			store, r := storeWith("a"), new(receiver)
			r.answerWith(func(http.Header, []Event) int {
				time.Sleep(takes)
				return http.StatusOK
			})
			startRelays(t, store, r.route("hook", 0)).Stop()
			rig.Equal(t, fmt.Sprint("left of a delivery of ", takes), store.lanes("hook"), [3]int64{wantLeft, 0, 0})
		})
	}
}
