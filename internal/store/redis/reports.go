package redis

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

var (
	talliesScript     = loadScript("tallies")
	dumpLedgersScript = loadScript("dump_ledgers")
)

// ledgersAtOnce is how many ledgers one call reads, and so bounds how long requests wait behind it.
const ledgersAtOnce = 200

// readersAtOnce is how many calls a report has under way, so that Redis and the node work at the same time.
const readersAtOnce = 3

// byMonth returns periods as tallies.lua takes them.
func byMonth(periods []ledger.Period) (args []any) {
	wanted := make(map[ledger.Period]string)
	for _, p := range periods {
		if p.IsMonth() {
			wanted[p] = ""
		} else {
			wanted[p.Month()] += fmt.Sprint(" ", p)
		}
	}
	for month, days := range wanted {
		args = append(args, fmt.Sprint(month, days))
	}
	return args
}

// EachUsage implements ledger.Reports.
func (s *Store) EachUsage(ctx context.Context, periods []ledger.Period, each func(string, ledger.Tally)) error {
	return s.eachLedger(ctx, periods, func(account string, sums []periodSum) {
		var total ledger.Tally
		for _, sum := range sums {
			*total.Of(sum.kind) += sum.amount
		}
		each(account, total)
	})
}

// EachDaily implements ledger.Reports.
func (s *Store) EachDaily(ctx context.Context, days []ledger.Period, each func(string, []ledger.Tally)) error {
	tallies := make([]ledger.Tally, len(days))
	return s.eachLedger(ctx, days, func(account string, sums []periodSum) {
		clear(tallies)
		for _, sum := range sums {
			*tallies[sum.period].Of(sum.kind) += sum.amount
		}
		each(account, tallies)
	})
}

// periodSum is one sum of a tally. Its period is an index of the periods that were asked for.
type periodSum struct {
	period int
	kind   ledger.SumKind
	amount int64
}

// usageReader reads some periods of every ledger.
type usageReader struct {
	*Store
	periods []ledger.Period
	// months has the periods as tallies.lua takes them.
	months []any

	// mu is held during calls of each, and guards the memory that is used again for every ledger.
	mu    sync.Mutex
	each  func(account string, sums []periodSum)
	dumps dumpReader
	sums  []periodSum
}

// eachLedger gives each listed account, one at a time, with its sums in some periods.
func (s *Store) eachLedger(ctx context.Context, periods []ledger.Period, each func(string, []periodSum)) error {
	r := &usageReader{Store: s, periods: periods, months: byMonth(periods), each: each}
	return s.repeatIfMoved(ctx, func() error {
		if err := s.completeLists(ctx); err != nil {
			return err
		}
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(readersAtOnce)
		for _, sh := range allShards {
			group.Go(func() error {
				return s.eachListed(ctx, sh, listPage, func(accounts []string) error { return r.read(ctx, accounts) })
			})
		}
		return group.Wait()
	})
}

// read reads the ledgers of some accounts of one shard.
func (r *usageReader) read(ctx context.Context, accounts []string) error {
	if len(r.periods) == 0 {
		r.giveNames(accounts)
		return nil
	}
	for batch := range slices.Chunk(accounts, ledgersAtOnce) {
		dumps, err := r.dumpLedgers(ctx, batch)
		if err != nil {
			return err
		}
		others := r.giveDumps(batch, dumps)
		if len(others) == 0 {
			continue
		}
		c := talliesScript.call(shard.Of(others[0]), nil, r.months...)
		for _, account := range others {
			c.keys = append(c.keys, r.ledgerKeys(account)[0])
		}
		if err := r.link.do(ctx, c); err != nil {
			return err
		}
		r.giveLines(c.text())
	}
	return nil
}

func (r *usageReader) giveNames(accounts []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, account := range accounts {
		r.each(account, nil)
	}
}

// giveDumps gives the accounts whose dumps it can read, and returns the others.
func (r *usageReader) giveDumps(accounts, dumps []string) (others []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, account := range accounts {
		fields, ok := r.dumps.read(dumps[i])
		if !ok {
			others = append(others, account)
			continue
		}
		r.sums = r.sums[:0]
		for _, f := range fields {
			r.note(f.name.text(), f.value.integer)
		}
		r.each(account, r.sums)
	}
	return others
}

// giveLines gives the accounts in a reply of tallies.lua.
func (r *usageReader) giveLines(reply string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for line := range strings.Lines(reply) {
		account, fields, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		r.sums = r.sums[:0]
		for field := range strings.SplitSeq(fields, "\t") {
			name, value, _ := strings.Cut(field, " ")
			r.note([]byte(name), func() int64 { return integer(value) })
		}
		r.each(account, r.sums)
	}
}

// note adds a field to the ledger's sums, if it is one of those that are wanted.
func (r *usageReader) note(name []byte, value func() int64) {
	period, kind, ok := parseTallyField(name)
	if !ok {
		return
	}
	if i, isWanted := slices.BinarySearch(r.periods, period); isWanted {
		r.sums = append(r.sums, periodSum{period: i, kind: kind, amount: value()})
	}
}

// chargedKinds has, by its letter, each kind of a tally's sum that counts no holds.
var chargedKinds = func() (kinds [256]ledger.SumKind) {
	for _, kind := range ledger.TallyKinds {
		if kind != ledger.QuotaTaken {
			kinds[kind[0]] = kind
		}
	}
	return kinds
}()

// parseTallyField reads the name of a field that is a month or a day, and the letter of one of the chargedKinds.
func parseTallyField(name []byte) (period ledger.Period, kind ledger.SumKind, ok bool) {
	digits := len(name) - 1
	if digits != len("yyyymm") && digits != len("yyyymmdd") {
		return 0, "", false
	}
	kind = chargedKinds[name[digits]]
	if kind == "" {
		return 0, "", false
	}
	for _, digit := range name[:digits] {
		if digit < '0' || digit > '9' {
			return 0, "", false
		}
		period = 10*period + ledger.Period(digit-'0')
	}
	return period, kind, true
}

// dumpLedgers returns what dump_ledgers.lua has for each account. On a Cluster, only neighbours of the same
// shard share a script.
func (s *Store) dumpLedgers(ctx context.Context, accounts []string) ([]string, error) {
	var calls []*call
	crossSlot := s.crossSlot.Load()
	for _, account := range accounts {
		sh := shard.Of(account)
		if len(calls) == 0 || (crossSlot && calls[len(calls)-1].shard != sh) {
			calls = append(calls, dumpLedgersScript.call(sh, nil))
		}
		c := calls[len(calls)-1]
		c.keys = append(c.keys, s.ledgerKeys(account)[0])
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := s.link.do(ctx, calls...); err != nil {
		return nil, err
	}
	dumps := make([]string, 0, len(accounts))
	for _, c := range calls {
		texts := c.texts()
		if len(texts) != len(c.keys) {
			return nil, c.unexpected()
		}
		dumps = append(dumps, texts...)
	}
	return dumps, nil
}

// HasLedger implements ledger.Reports.
func (s *Store) HasLedger(ctx context.Context, account string) (bool, error) {
	c := command(shard.Of(account), "exists", s.ledgerKeys(account)[0])
	if err := s.link.do(ctx, c); err != nil {
		return false, err
	}
	return c.integer() > 0, nil
}

// KeyUsage implements ledger.Reports.
func (s *Store) KeyUsage(
	ctx context.Context, account string, months []ledger.Period,
) (map[ledger.KeyCount]int64, error) {
	return s.readCounts(ctx, countsKey, account, months)
}

// LabelUsage implements ledger.LabelReports.
func (s *Store) LabelUsage(
	ctx context.Context, account string, months []ledger.Period,
) (map[ledger.KeyCount]int64, error) {
	return s.readCounts(ctx, labelsKey, account, months)
}

// monthKey is countsKey or labelsKey.
type monthKey func(ledgerKey string, month ledger.Period) string

func (s *Store) readCounts(
	ctx context.Context, keyOf monthKey, account string, months []ledger.Period,
) (map[ledger.KeyCount]int64, error) {
	all := make(map[string]string)
	for _, month := range months {
		fields, err := s.readHash(ctx, shard.Of(account), keyOf(s.ledgerKeys(account)[0], month), "*")
		if err != nil {
			return nil, err
		}
		maps.Copy(all, fields)
	}
	return parseCounts(all)
}

func parseCounts(fields map[string]string) (map[ledger.KeyCount]int64, error) {
	counts := make(map[ledger.KeyCount]int64, len(fields))
	for field, value := range fields {
		var name ledger.KeyCount
		if err := name.UnmarshalText([]byte(field)); err != nil {
			return nil, err
		}
		counts[name] = integer(value)
	}
	return counts, nil
}

// Grants implements ledger.Reports.
func (s *Store) Grants(ctx context.Context, account string) ([]ledger.Grant, error) {
	fields, err := s.readHash(ctx, shard.Of(account), s.ledgerKeys(account)[0], "["+grantLetters+"]*")
	if err != nil {
		return nil, err
	}
	return parseGrants(account, fields)
}

// parseGrants reads the grants among a ledger's fields: g<id> is a grant's amount, and n<id> its note.
// The grant's state is among the sums.
func parseGrants(account string, fields map[string]string) (grants []ledger.Grant, err error) {
	for field, value := range fields {
		id, isGrant := strings.CutPrefix(field, "g")
		if !isGrant || ledger.IsReceipt(id) {
			continue
		}
		g := ledger.Grant{Account: account, ID: id, Amount: integer(value)}
		g.GrantState = ledger.GrantStateOf(func(sum ledger.Sum) int64 { return integer(fields[sum.String()]) }, id)
		if note := fields["n"+id]; note != "" {
			if err := json.Unmarshal([]byte(note), &g.GrantNote); err != nil {
				return nil, fmt.Errorf("the note of the grant %q is damaged: %w", id, err)
			}
		}
		grants = append(grants, g)
	}
	return grants, nil
}
