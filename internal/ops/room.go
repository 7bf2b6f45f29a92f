package ops

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

type roomStore interface {
	room.Store
	CountAudit(ctx context.Context, account string, enough int64) (int64, error)
}

// largestHolders is how many holders a Room names.
const largestHolders = 5

// Room is how full the store is, or a Cluster's fullest primary, and whose responses take the most of it.
type Room struct {
	UsedBytes int64 `json:"used_bytes"`
	// Null if no bound is known.
	MaxBytes *int64   `json:"max_bytes"`
	Largest  []Holder `json:"largest"`
}

// Holder is about how much the records of someone's keyed requests take.
type Holder struct {
	// An account, its publishable keys, or an address.
	Owner string `json:"owner"`
	// Empty for an address.
	Account string `json:"account"`
	Bytes   int64  `json:"bytes"`
}

func (s *Service) measureRoom() (view Room, warnings []string) {
	var fullest room.Fill
	for sh := range shard.Count {
		if fill := s.room.Fill(shard.Shard(sh)); sh == 0 || fill.Part() > fullest.Part() {
			fullest = fill
		}
	}
	ranking := s.room.Holdings().Ranking(s.now())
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

// GetStoredBytes returns about how much of the store an account's keyed requests take.
func (s *Service) GetStoredBytes(_ context.Context, actor Actor, in GetAccountInput) (int64, error) {
	if err := actor.requireOn(in.Account, Operator); err != nil {
		return 0, err
	}
	return s.room.Holdings().HeldBy(in.Account, s.now()), nil
}

// ResponsesDropped is how many of an account's stored responses have been dropped.
type ResponsesDropped struct {
	Account    string `json:"account"`
	Dropped    int64  `json:"dropped"`
	FreedBytes int64  `json:"freed_bytes"`
}

// DropResponsesInput is the input of DropResponses.
type DropResponsesInput struct {
	Account string `path:"id"`
}

// DropResponses drops the bodies of an account's stored responses. The dropping goes on if ctx ends.
func (s *Service) DropResponses(ctx context.Context, actor Actor, in DropResponsesInput) (ResponsesDropped, error) {
	if err := actor.requireOn(in.Account, Operator); err != nil {
		return ResponsesDropped{}, err
	}
	ctx = longwork.Context(ctx)
	if err := s.checkKnown(ctx, in.Account); err != nil {
		return ResponsesDropped{}, err
	}
	if err := s.auditAhead(ctx, actor, in, change{account: in.Account}); err != nil {
		return ResponsesDropped{}, err
	}
	dropped, err := s.room.DropResponses(context.WithoutCancel(ctx), in.Account)
	return ResponsesDropped{Account: in.Account, Dropped: dropped.Responses, FreedBytes: dropped.Bytes}, err
}

// changeBytes is about what a key, a session or a link takes in the store, with its entry in the audit.
const changeBytes = 2000

// checkRoom refuses a change that an account's users can ask for without end, such as a log-in, if the account
// is over its share of the store. Each such change has an entry in the audit, so the entries are counted.
func (s *Service) checkRoom(ctx context.Context, account string) (err error) {
	fill := s.room.Fill(shard.Of(account))
	if !share.InLastFifth(fill.Used, fill.Size) {
		return nil
	}
	changes, known := s.node.Memory.changes.next(account, s.now())
	if !known {
		changes, err = s.room.CountAudit(ctx, account, fill.Size/10/changeBytes+1)
		if err != nil {
			return err
		}
		s.node.Memory.changes.set(account, changes+1)
	}
	if share.Crowds(changes*changeBytes, fill.Used, fill.Size) {
		share.Over(room.Pool, account)
		return problem.TooManyChanges
	}
	return nil
}

// Bounds on the counts that are kept.
const (
	keepChangeCounts = time.Minute
	maxChangeCounts  = 100_000
)

// changeCounts holds how many entries of the audit some accounts have. The zero value is ready for use.
type changeCounts struct {
	mu        sync.Mutex
	since     time.Time
	byAccount map[string]int64
}

// next returns an account's count and adds one to it, or reports that the count is not known.
func (c *changeCounts) next(account string, now time.Time) (n int64, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Sub(c.since) >= keepChangeCounts || len(c.byAccount) >= maxChangeCounts {
		c.since, c.byAccount = now, make(map[string]int64)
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

func (c *changeCounts) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.byAccount)
}
