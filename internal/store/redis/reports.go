package redis

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

var talliesScript = loadScript("tallies")

// ledgersAtOnce is how many ledgers one call reads, and so bounds how long requests wait behind it.
const ledgersAtOnce = 200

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
	const nameDays = false
	return s.eachLedger(ctx, nameDays, periods, func(account, fields string) { each(account, sumFields(fields)) })
}

// EachDaily implements ledger.Reports.
func (s *Store) EachDaily(ctx context.Context, days []ledger.Period, each func(string, []ledger.Tally)) error {
	const nameDays, digits = true, len("yyyymmdd")
	tallies := make([]ledger.Tally, len(days))
	return s.eachLedger(ctx, nameDays, days, func(account, fields string) {
		clear(tallies)
		for field := range strings.FieldsSeq(fields) {
			day, _ := slices.BinarySearch(days, ledger.Period(integer(field[:digits])))
			tallies[day].Add(sumFields(field[digits:]))
		}
		each(account, tallies)
	})
}

// eachLedger gives the lines of tallies.lua. Nothing lists the ledgers, so it scans all of Redis's keys
// for them, and meanwhile reads the ledgers that it has found.
func (s *Store) eachLedger(
	ctx context.Context, nameDays bool, periods []ledger.Period, each func(account, fields string),
) error {
	args := append([]any{nameDays}, byMonth(periods)...)
	group, ctx := errgroup.WithContext(ctx)
	calls := make(chan *call, shard.Count)
	group.Go(func() error {
		defer close(calls)
		read := func(sh shard.Shard, keys []string) {
			select {
			case calls <- talliesScript.call(sh, keys, args...):
			case <-ctx.Done():
			}
		}
		return s.repeatIfMoved(ctx, func() error { return s.batchLedgers(ctx, read) })
	})
	group.Go(func() error {
		for c := range calls {
			if err := s.link.do(ctx, c); err != nil {
				return err
			}
			for line := range strings.Lines(c.text()) {
				account, fields, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
				each(account, fields)
			}
		}
		return ctx.Err()
	})
	return group.Wait()
}

// batchLedgers gives the keys of all the ledgers, some of one shard at a time.
func (s *Store) batchLedgers(ctx context.Context, each func(shard.Shard, []string)) error {
	var batches [shard.Count][]string
	err := s.scan(ctx, "ledger:", func(keys []foundKey) error {
		for _, key := range slices.DeleteFunc(keys, foundKey.isAuxiliary) {
			sh := key.shard
			batches[sh] = append(batches[sh], s.key(sh, "ledger:"+key.name))
			if len(batches[sh]) == ledgersAtOnce {
				each(sh, batches[sh])
				batches[sh] = nil
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for sh, batch := range batches {
		if len(batch) > 0 {
			each(shard.Shard(sh), batch)
		}
	}
	return nil
}

// sumFields reads fields that are each a letter and a value.
func sumFields(fields string) (t ledger.Tally) {
	for field := range strings.FieldsSeq(fields) {
		*t.Of(ledger.SumKind(field[:1])) += integer(field[1:])
	}
	return t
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
	fields, err := s.readHash(ctx, shard.Of(account), s.ledgerKeys(account)[0], "[gnexo]*")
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
