package redis

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// Each shard lists the accounts of its ledgers, but a node of an earlier release keeps no such list. So the
// lists are trusted only if no such node has run since they were last compared with a scan of the keys.
//
// A node of an earlier release deletes the key "probe" of shard 00 before its first write, and then every 2 s.
// This release never deletes it, and probe.lua sets it to the time if it is missing. So that key says since
// when no such node has been seen. A scan notes it in "ledgers:checked", and the lists are whole while the two agree.

const (
	// quietPrefix comes before the time in "probe", in microseconds.
	quietPrefix = "since "
	// leastQuiet is how long "probe" must have stood to show that no node of an earlier release is running.
	leastQuiet = 15 * time.Second
	// pagesAfterCheck is how long a listing's later pages rely on the check of the lists that its first page made.
	pagesAfterCheck = time.Minute
	// listPage bounds the accounts that one call reads from a list.
	listPage = 2000
)

var relistScript = loadScript("relist")

// listEvidence is what says whether the lists of ledgers are whole.
type listEvidence struct {
	// quiet and checked are the values of "probe" and "ledgers:checked".
	quiet, checked string
	now            time.Time
	// layout changes with a restart or a failover, which can lose what a scan has listed.
	layout string
	// evicted is how many keys have been evicted that could have been lists.
	evicted int64
}

// note returns what a scan that begins now would leave in "ledgers:checked".
func (e listEvidence) note() string {
	return fmt.Sprintf("%s %d %x", e.quiet, e.evicted, sha256.Sum256([]byte(e.layout)))
}

func (e listEvidence) listsAreWhole() bool {
	listedFromTheStart := e.checked == e.quiet && e.evicted == 0 // as probe.lua notes of an empty store
	return strings.HasPrefix(e.quiet, quietPrefix) && (listedFromTheStart || e.checked == e.note())
}

func (e listEvidence) earlierReleaseMayRun() bool {
	micros, ok := strings.CutPrefix(e.quiet, quietPrefix)
	return !ok || e.now.Sub(time.UnixMicro(integer(micros))) < leastQuiet
}

func (s *Store) readListEvidence(ctx context.Context) (listEvidence, error) {
	notes, clock := command(0, "mget", s.key(0, "probe"), s.key(0, "ledgers:checked")), command(0, "time")
	if err := s.link.do(ctx, notes, clock); err != nil {
		return listEvidence{}, err
	}
	values, now := notes.texts(), clock.texts()
	if len(values) != 2 || len(now) != 2 {
		return listEvidence{}, notes.unexpected()
	}
	return listEvidence{
		quiet:   values[0],
		checked: values[1],
		now:     time.Unix(integer(now[0]), 0),
		layout:  s.layout(ctx),
		evicted: s.countEvictedLists(ctx),
	}, nil
}

// countEvictedLists returns how many keys have been evicted by the primaries that may evict a key with no expiry.
func (s *Store) countEvictedLists(ctx context.Context) (evicted int64) {
	for _, sh := range s.link.primaries() {
		stats, memory := command(sh, "info", "stats"), command(sh, "info", "memory")
		if err := s.link.do(ctx, stats, memory); err != nil {
			continue // health warns that it cannot tell whether Redis evicts
		}
		if !strings.HasPrefix(infoItem(memory.text(), "maxmemory_policy"), "volatile") {
			evicted += integer(infoItem(stats.text(), "evicted_keys"))
		}
	}
	return evicted
}

func infoItem(info, name string) string {
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// completeLists returns once the lists have every ledger that there was when it was called. The caller
// repeats it if a primary is replaced meanwhile.
func (s *Store) completeLists(ctx context.Context) error {
	evidence, err := s.readListEvidence(ctx)
	if err != nil || evidence.listsAreWhole() {
		return err
	}
	if err := s.relist(ctx); err != nil {
		return err
	}
	if !evidence.earlierReleaseMayRun() {
		// If the evidence has changed during the scan, the note agrees with nothing. If the note
		// is refused, as at maxmemory, the next report scans again.
		_ = s.link.do(ctx, command(0, "set", s.key(0, "ledgers:checked"), evidence.note()))
	}
	return nil
}

// relist scans the keys, lists the ledgers that are not listed, and unlists the accounts that have none.
func (s *Store) relist(ctx context.Context) error {
	unseen := make(map[string]string) // the listed accounts, by the keys of their ledgers
	for _, sh := range allShards {
		err := s.eachListed(ctx, sh, listPage, func(accounts []string) error {
			for _, account := range accounts {
				unseen[s.ledgerKeys(account)[0]] = account
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	var doubtful [shard.Count][]string
	err := s.scan(ctx, "ledger:", func(keys []foundKey) error {
		for _, found := range slices.DeleteFunc(keys, foundKey.isAuxiliary) {
			key := s.key(found.shard, "ledger:"+found.name)
			if _, isListed := unseen[key]; isListed {
				delete(unseen, key)
			} else {
				doubtful[found.shard] = append(doubtful[found.shard], key)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for key, account := range unseen {
		doubtful[shard.Of(account)] = append(doubtful[shard.Of(account)], key)
	}
	var calls []*call
	for _, sh := range allShards {
		for keys := range slices.Chunk(doubtful[sh], ledgersAtOnce) {
			c := relistScript.call(sh, append([]string{s.ledgerListKeys[sh]}, keys...))
			for _, key := range keys {
				c.args = append(c.args, unseen[key])
			}
			calls = append(calls, c)
		}
	}
	return s.link.doInWaves(ctx, calls)
}

// listCall asks for the first n accounts after an ID in a shard's list.
func (s *Store) listCall(sh shard.Shard, after string, n int) *call {
	return command(sh, "zrangebylex", s.ledgerListKeys[sh], "("+after, "+", "limit", 0, n)
}

// eachListed gives the accounts in a shard's list, up to n at a time.
func (s *Store) eachListed(ctx context.Context, sh shard.Shard, n int, each func([]string) error) error {
	for after := ""; ctx.Err() == nil; {
		c := s.listCall(sh, after, n)
		if err := s.link.do(ctx, c); err != nil {
			return err
		}
		accounts := c.texts()
		if len(accounts) == 0 {
			return nil
		}
		if err := each(accounts); err != nil || len(accounts) < n {
			return err
		}
		after = accounts[n-1]
	}
	return ctx.Err()
}

// LedgerAccounts implements ledger.Reports.
func (s *Store) LedgerAccounts(ctx context.Context, after string, n int) ([]string, error) {
	// Beside a node of an earlier release each check is a scan, which is too much for every page.
	checked := s.listsChecked.Load()
	if after == "" || checked == nil || time.Since(*checked) > pagesAfterCheck {
		if err := s.repeatIfMoved(ctx, func() error { return s.completeLists(ctx) }); err != nil {
			return nil, err
		}
		s.listsChecked.Store(new(time.Now()))
	}
	return s.mergeLists(ctx, after, n)
}

// mergeLists returns the first n accounts after an ID in all the lists. It asks each shard for a little more
// than its share, and asks again only the shards that may have more among the first n.
func (s *Store) mergeLists(ctx context.Context, after string, n int) (first []string, err error) {
	if n <= 0 {
		return nil, nil
	}
	size := min(2*(n/shard.Count)+3, listPage)
	var calls []*call
	for _, sh := range allShards {
		calls = append(calls, s.listCall(sh, after, size))
	}
	for len(calls) > 0 {
		if err := errors.Join(s.link.doInWaves(ctx, calls), ctx.Err()); err != nil {
			return nil, err
		}
		unfinished := make(map[shard.Shard]string) // the last account that was read
		for _, c := range calls {
			accounts := c.texts()
			first = append(first, accounts...)
			if len(accounts) == size {
				unfinished[c.shard] = accounts[size-1]
			}
		}
		slices.Sort(first)
		first = first[:min(len(first), n)]

		calls, size = nil, min(2*size, listPage)
		for sh, last := range unfinished {
			if len(first) < n || last < first[n-1] {
				calls = append(calls, s.listCall(sh, last, size))
			}
		}
	}
	return first, nil
}
