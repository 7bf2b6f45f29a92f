package outbox

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// relayOf returns a relay that is not running, for a sink of usage events.
func relayOf(store Store, maxBacklog int64) *relay {
	r := &relay{Route: &Route{Types: []Type{UsageRecorded}, MaxBacklog: maxBacklog}, router: new(Router), store: store}
	r.router.routes.Store(&[]*Route{r.Route})
	return r
}

// hoggedRelay returns a relay with 1,700 events of one account, which stay in a lane.
func hoggedRelay(lane Lane, maxBacklog int64) (*relay, *memoryStore) {
	store, event := newMemoryStore(), Entry{Body: Body{Subject: "hog"}}.Encode()
	for range 1700 {
		store.push(Queue{Lane: lane}, event)
	}
	return relayOf(store, maxBacklog), store
}

// deliverAtOnce has an account make events that are delivered before the next beat, and returns who is then refused.
func (r *relay) deliverAtOnce(ctx context.Context, account string, n int) (refused []string) {
	for range n {
		r.router.Written(Draft{Type: UsageRecorded, subject: account})
	}
	r.nextRecount = time.Time{}
	r.heartbeat(ctx)
	r.countSubjects(ctx)
	return slices.DeleteFunc([]string{"hog", account}, func(account string) bool {
		return r.router.Refusal(account, account, UsageRecorded) == nil
	})
}

func TestAccountWhoseEventsAreDeliveredIsNotBlamedForThoseThatStay(t *testing.T) {
	for _, lane := range Lanes {
		r, q := hoggedRelay(lane, 2000)
		for beat := range 50 {
			if refused := r.deliverAtOnce(t.Context(), "busy", 50); fmt.Sprint(refused) != "[hog]" {
				t.Fatalf("%s: at beat %d, want only hog refused, got %v", lane, beat, refused)
			}
		}
		if lane != Pending && q.reads[lane] > 4 {
			t.Errorf("%s did not change, but was read %d times", lane, q.reads[lane])
		}
	}
}

func TestEventsThatCrowdTheStoreAreCountedThoughTheBacklogHasRoom(t *testing.T) {
	r, _ := hoggedRelay(Dead, 1_000_000)
	r.router.Fill = func(shard.Shard) room.Fill { return room.Fill{Used: 900_000, Size: 1_000_000} }
	if refused := r.deliverAtOnce(t.Context(), "busy", 50); fmt.Sprint(refused) != "[hog]" {
		t.Fatalf("want only hog refused, got %v", refused)
	}
}

func TestWhoeverCrowdsABacklogIsRefusedFirst(t *testing.T) {
	const publishable = "acme's publishable keys"
	for name, tc := range map[string]struct {
		ofAcme, ofOthers int
		owner            string
		kind             Type
		want             *problem.Problem
	}{
		"room is left":                       {799, 0, "acme", UsageRecorded, nil},
		"over its share of the last fifth":   {800, 0, "acme", UsageRecorded, problem.TooManyEvents},
		"within its share of the last fifth": {100, 899, "acme", UsageRecorded, nil},
		"the backlog is full":                {100, 900, "acme", UsageRecorded, problem.Backlogged},
		"a type that the sink does not want": {1000, 0, "acme", KeyCreated, nil},
		"publishable keys, with room left":   {699, 0, publishable, UsageRecorded, nil},
		"publishable keys, a tenth sooner":   {700, 0, publishable, UsageRecorded, problem.TooManyEvents},
	} {
		router := relayOf(nil, 1000).router
		for _, account := range slices.Concat(repeat("acme", tc.ofAcme), repeat("other", tc.ofOthers)) {
			router.Written(Draft{Type: UsageRecorded, subject: account})
		}
		rig.Equal(t, name, router.Refusal(tc.owner, "acme", tc.kind), tc.want)
	}
}
