// Package refusal keeps the requests that were refused, so that an operator can tell a caller why.
package refusal

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
)

// KeepFor is how long a refusal is kept, if there is room.
const KeepFor = 7 * 24 * time.Hour

const (
	// poolName names the refusals to the operator, as something that accounts share.
	poolName = "refusals"

	saveEvery = 500 * time.Millisecond
	// A node notes the first burst refusals of a Group, and then one a second.
	burst = 100
	// maxGroups and maxUnsaved bound a node's memory for each Pool. maxUnsaved bounds its writes too.
	maxGroups, maxUnsaved = 20_000, 1000

	// A node trims the store once it has saved trimAfter refusals, and at intervals.
	trimAfter = 5000
	firstTrim = time.Minute
	trimEvery = time.Hour
	// maxOfGroup is how many of a Group are left then.
	maxOfGroup = 1000
)

// Pool keeps anonymous callers, who can come from any number of addresses, from taking
// the room of known callers.
type Pool int

// The pools.
const (
	Known Pool = iota
	Anonymous
)

// capacity is how many refusals a trim leaves in each pool.
var capacity = [...]int{Known: 50_000, Anonymous: 20_000}

// Record is a refused request.
type Record struct {
	Time      time.Time `json:"time"`
	RequestID string    `json:"request_id"`
	Status    int       `json:"status"`
	Code      string    `json:"code"`
	Message   string    `json:"message"`
	Account   string    `json:"account"`
	KeyID     string    `json:"key_id"`
	Subject   string    `json:"subject"`
	IP        string    `json:"ip"`
	Method    string    `json:"method"`
	Path      string    `json:"path"`
}

// Group is the refusals of one caller for one reason. A flood is sampled within its group, and
// can push out only its own.
type Group struct {
	Pool Pool
	// Owner is an account or a network, and Credential a key or a person.
	Owner, Credential, Code string
}

func (g Group) shareOwner() string {
	if g.Pool == Anonymous {
		return share.OfAddress(g.Owner)
	}
	return g.Owner
}

// Group returns the group of r.
func (r *Record) Group() Group {
	if r.Account == "" {
		return Group{Anonymous, policy.Network(r.IP), "", r.Code}
	}
	return Group{Known, r.Account, cmp.Or(r.KeyID, r.Subject), r.Code}
}

// Stored is what a store knows of a refusal without reading it.
type Stored struct {
	Group
	// At is in Unix milliseconds.
	At        int64
	RequestID string
}

// Store keeps refusals. Each call is safe to repeat.
type Store interface {
	SaveRefusals(ctx context.Context, records []Record) error
	// ListRefusals returns an account's refusals, or all refusals if account is empty, in any order.
	ListRefusals(ctx context.Context, account string) ([]Stored, error)
	// ReadRefusals returns the refusals that are still stored, in the same order.
	ReadRefusals(ctx context.Context, which []Stored) ([]Record, error)
	DeleteRefusals(ctx context.Context, which []Stored) error
}

// Log takes refusals in memory, and saves them away from the request's path. Note needs no Store.
type Log struct {
	Store Store

	mu    sync.Mutex
	pools [len(capacity)]struct {
		samplers map[Group]*rate.Limiter
		unsaved  []Record
		// unsavedOf counts the unsaved refusals by their owners.
		unsavedOf map[string]int64
	}

	// saving is held while what was noted is on its way to the store, and guards saved.
	saving sync.Mutex
	saved  int
}

// Note takes a refusal, unless it is a part of a flood.
func (l *Log) Note(r Record) {
	group := r.Group()
	l.mu.Lock()
	defer l.mu.Unlock()
	pool := &l.pools[group.Pool]
	if share.Crowds(pool.unsavedOf[group.Owner], int64(len(pool.unsaved)), maxUnsaved) {
		share.Over(poolName, group.shareOwner())
		return
	}
	if len(pool.unsaved) >= maxUnsaved {
		return
	}
	if pool.samplers[group] == nil {
		if len(pool.samplers)%maxGroups == 0 {
			pool.samplers = make(map[Group]*rate.Limiter)
		}
		pool.samplers[group] = rate.NewLimiter(1, burst)
	}
	if pool.samplers[group].AllowN(r.Time, 1) {
		r.Method, r.Path = strings.Clone(r.Method), strings.Clone(r.Path) // or they would keep a long request line
		pool.unsaved = append(pool.unsaved, r)
		if pool.unsavedOf == nil {
			pool.unsavedOf = make(map[string]int64)
		}
		pool.unsavedOf[group.Owner]++
	}
}

func countByOwner(records []Record) map[string]int64 {
	counts := make(map[string]int64)
	for _, r := range records {
		counts[r.Group().Owner]++
	}
	return counts
}

// Save stores what has been noted. What the store cannot take is kept for the next time.
func (l *Log) Save(ctx context.Context) {
	l.saving.Lock()
	defer l.saving.Unlock()
	for i := range l.pools {
		l.mu.Lock()
		records := l.pools[i].unsaved
		l.mu.Unlock()
		if len(records) > 0 && l.Store.SaveRefusals(ctx, records) == nil {
			l.saved += len(records)
			l.mu.Lock()
			l.pools[i].unsaved = slices.Clone(l.pools[i].unsaved[len(records):])
			l.pools[i].unsavedOf = countByOwner(l.pools[i].unsaved)
			l.mu.Unlock()
		}
	}
}

// Run saves and trims until ctx ends.
func (l *Log) Run(ctx context.Context) {
	trimAt := time.Now().Add(firstTrim)
	background.Every(ctx, saveEvery, func() {
		l.Save(ctx)
		l.saving.Lock()
		defer l.saving.Unlock()
		if now := time.Now(); (l.saved >= trimAfter || now.After(trimAt)) && l.trim(ctx, now) == nil {
			l.saved, trimAt = 0, now.Add(trimEvery)
		}
	})
}

func (l *Log) trim(ctx context.Context, now time.Time) error {
	all, err := l.Store.ListRefusals(ctx, "")
	if err != nil {
		return err
	}
	return l.Store.DeleteRefusals(ctx, surplus(all, now))
}

// surplus returns the refusals to delete. A full pool keeps one refusal of each owner, then a second,
// and so on, so the owners with the most lose theirs first. An owner's groups take turns likewise, latest first.
func surplus(all []Stored, now time.Time) (unwanted []Stored) {
	slices.SortFunc(all, func(a, b Stored) int { return cmp.Compare(b.At, a.At) })
	var byRank [maxOfGroup][]Stored
	ranks := make(map[Group]int)
	for _, s := range all {
		if rank := ranks[s.Group]; rank < maxOfGroup && !s.Expired(now) {
			byRank[rank] = append(byRank[rank], s)
			ranks[s.Group]++
		} else {
			unwanted = append(unwanted, s)
		}
	}
	room := capacity
	held := make(map[string]int)
	for _, s := range inTurnsOfOwners(slices.Concat(byRank[:]...)) {
		owner := s.shareOwner()
		room[s.Pool]--
		held[owner]++
		if room[s.Pool] >= 0 {
			continue
		}
		unwanted = append(unwanted, s)
		if held[owner] > capacity[s.Pool]/10 {
			share.Over(poolName, owner)
		}
	}
	return unwanted
}

// inTurnsOfOwners returns the first of each owner's refusals, then the second of each, and so on.
func inTurnsOfOwners(all []Stored) []Stored {
	var turns [][]Stored
	taken := make(map[string]int)
	for _, s := range all {
		owner := s.shareOwner()
		turn := taken[owner]
		taken[owner]++
		if turn == len(turns) {
			turns = append(turns, nil)
		}
		turns[turn] = append(turns[turn], s)
	}
	return slices.Concat(turns...)
}

// Expired reports whether s has been kept long enough.
func (s Stored) Expired(now time.Time) bool { return s.At < now.Add(-KeepFor).UnixMilli() }
