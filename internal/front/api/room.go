package api

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// largestHolders is how many health names.
const largestHolders = 5

// Room is how full the store is, and whose responses take the most of it.
type Room struct {
	// UsedBytes and MaxBytes are those of a Cluster's fullest primary. MaxBytes is nil if no bound is known.
	UsedBytes int64    `json:"used_bytes"`
	MaxBytes  *int64   `json:"max_bytes"`
	Largest   []Holder `json:"largest"`
}

// Holder is about how much the records of someone's keyed requests take.
type Holder struct {
	// Owner is an account, its publishable keys, or the address of callers who have none. Account is then empty.
	Owner   string `json:"owner"`
	Account string `json:"account"`
	Bytes   int64  `json:"bytes"`
}

func (api *API) room() (view Room, warnings []string) {
	var fullest room.Fill
	for sh := range shard.Count {
		if fill := api.Store.Fill(shard.Shard(sh)); sh == 0 || fill.Part() > fullest.Part() {
			fullest = fill
		}
	}
	ranking := api.Store.Holdings().Ranking(time.Now())
	view.UsedBytes = fullest.Used
	view.Largest = mapped(ranking[:min(len(ranking), largestHolders)], func(h room.Held) Holder {
		return Holder{Owner: share.Name(h.Owner), Account: share.AccountOf(h.Owner), Bytes: h.Bytes}
	})
	if fullest.Size > 0 {
		view.MaxBytes = &fullest.Size
	}
	if len(ranking) > 0 && share.InLastFifth(fullest.Used, fullest.Size) {
		warnings = append(warnings, fmt.Sprintf("the store is %.0f%% full, and %q holds the most, with %s of responses",
			100*fullest.Part(), view.Largest[0].Owner, humanize.Bytes(uint64(ranking[0].Bytes))))
	}
	return view, warnings
}

// ResponsesDropped is the answer to the dropping of an account's stored responses.
type ResponsesDropped struct {
	Account    string `json:"account"`
	Dropped    int64  `json:"dropped"`
	FreedBytes int64  `json:"freed_bytes"`
}

// dropResponses goes on if the client leaves.
func (api *API) dropResponses(r *http.Request) (ResponsesDropped, error) {
	id, err := accountID(r)
	if err != nil {
		return ResponsesDropped{}, err
	}
	_, err = api.account(r.Context(), id)
	if isNotFound(err) {
		err = api.checkTraces(r.Context(), id)
	}
	if err == nil {
		err = api.Store.RecordAudit(api.audited(r, id, "", nil))
	}
	if err != nil {
		return ResponsesDropped{}, err
	}
	dropped, err := api.Store.DropResponses(context.WithoutCancel(r.Context()), id)
	return ResponsesDropped{Account: id, Dropped: dropped.Responses, FreedBytes: dropped.Bytes}, err
}

const (
	// changeBytes is about what a key, a session or a link takes in the store, with its entry in the audit.
	changeBytes = 2000
	// An account's entries are counted again after keepChangeCounts.
	keepChangeCounts = time.Minute
	maxChangeCounts  = 100_000
)

// changeCounts holds how many entries of the audit some accounts have. The zero value is ready for use.
type changeCounts struct {
	mu        sync.Mutex
	since     time.Time
	byAccount map[string]int64
}

// next returns an account's count and adds one to it, or reports that it is not known.
func (c *changeCounts) next(account string) (n int64, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.since) >= keepChangeCounts || len(c.byAccount) >= maxChangeCounts {
		c.since, c.byAccount = time.Now(), make(map[string]int64)
	}
	n, known = c.byAccount[account]
	if known {
		c.byAccount[account]++
	}
	return n, known
}

func (c *changeCounts) set(account string, n int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byAccount[account] = n
}

func (c *changeCounts) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.byAccount)
}

// checkRoom refuses a change that an account's users can ask for without end, such as a log-in, if the account
// is over its share of the store. Each such change has an entry in the audit, so those are what is counted.
func (api *API) checkRoom(ctx context.Context, account string) (err error) {
	fill := api.Store.Fill(shard.Of(account))
	if !share.InLastFifth(fill.Used, fill.Size) {
		return nil
	}
	changes, known := api.Memory.changes.next(account)
	if !known {
		changes, err = api.Store.CountAudit(ctx, account, fill.Size/10/changeBytes+1)
		if err != nil {
			return err
		}
		api.Memory.changes.set(account, changes+1)
	}
	if share.Crowds(changes*changeBytes, fill.Used, fill.Size) {
		share.Over(room.Pool, account)
		return problem.TooManyChanges
	}
	return nil
}

// maxEndedKeys bounds the keys that a customer can pile up, since one that is revoked or has expired is kept.
const maxEndedKeys = 1000

// checkEndedKeys refuses a new key that is asked for in the portal, if the account has too many that have ended.
func (api *API) checkEndedKeys(ctx context.Context) error {
	if api.Actor.Via != string(signin.Portal) {
		return nil
	}
	ended, now := 0, time.Now()
	for cursor := ""; ended < maxEndedKeys; {
		keys, next, err := api.Store.Keys(ctx, api.Actor.Account, cursor, MaxPageSize)
		if err != nil {
			return err
		}
		for _, k := range keys {
			if k.Revoked() || k.Expired(now) {
				ended++
			}
		}
		if next == "" && ended < maxEndedKeys {
			return nil
		}
		cursor = next
	}
	share.Over("keys", api.Actor.Account)
	return conflict("This account has %d keys that are revoked or have expired, so only the operator of this API "+
		"can add another. You can still revoke a key.", maxEndedKeys)
}
