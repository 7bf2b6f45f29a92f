package outbox

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// queues holds the subject of each event of one sink.
type queues struct {
	Store
	lanes map[Lane][]string
	reads map[Lane]int
}

func (*queues) Lead(context.Context, string, string, time.Duration) (bool, error) { return false, nil }

func (q *queues) Depths(context.Context, string) (depths []Depth, err error) {
	for _, lane := range Lanes {
		depths = append(depths, Depth{Count: int64(len(q.lanes[lane]))})
	}
	return depths, nil
}

func (q *queues) ListEvents(_ context.Context, from Queue, after string, n int) (items []Item, err error) {
	q.reads[from.Lane]++
	start, _ := strconv.Atoi(after)
	subjects := q.lanes[from.Lane]
	for i := start; i < min(start+n, len(subjects)); i++ {
		var e Entry
		e.Body.Subject = subjects[i]
		items = append(items, Item{Position: strconv.Itoa(i + 1), Value: e.Encode()})
	}
	return items, nil
}

// hoggedRelay returns a relay with 1,700 events of one account, which stay in a lane.
func hoggedRelay(lane Lane, maxBacklog int64) (*relay, *queues) {
	q := &queues{lanes: map[Lane][]string{lane: slices.Repeat([]string{"hog"}, 1700)}, reads: make(map[Lane]int)}
	r := &relay{Route: &Route{Types: []Type{UsageRecorded}, MaxBacklog: maxBacklog}, router: new(Router), store: q}
	r.router.routes.Store(&[]*Route{r.Route})
	return r, q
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
