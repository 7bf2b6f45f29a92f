package redis

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// grantLetters start the names of the fields that parseGrants reads.
const grantLetters = "gnexod"

// Histories implements ledger.Reports.
func (s *Store) Histories(ctx context.Context, accounts []string) ([]ledger.History, error) {
	histories := make([]ledger.History, len(accounts))
	var byShard [shard.Count][]*ledger.History
	for i, account := range accounts {
		histories[i].Account = account
		byShard[shard.Of(account)] = append(byShard[shard.Of(account)], &histories[i])
	}
	// They are read in the order of their shards, so that on a Cluster too neighbours share a script.
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(readersAtOnce)
	for batch := range slices.Chunk(slices.Concat(byShard[:]...), ledgersAtOnce) {
		group.Go(func() error { return s.readHistories(ctx, batch) })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return histories, nil
}

// readHistories fills in histories that have only their accounts.
func (s *Store) readHistories(ctx context.Context, histories []*ledger.History) error {
	accounts := make([]string, len(histories))
	for i, h := range histories {
		accounts[i] = h.Account
	}
	dumps, err := s.dumpLedgers(ctx, accounts)
	if err != nil {
		return err
	}
	var reader dumpReader
	var others []*ledger.History
	for i, h := range histories {
		fields, ok := reader.read(dumps[i])
		if !ok {
			others = append(others, h)
			continue
		}
		b := historyBuilder{history: h}
		for _, f := range fields {
			b.add(f.name.text(), f.value.String)
		}
		if err := b.finish(); err != nil {
			return err
		}
	}
	for batch := range slices.Chunk(others, largeLedgersAtOnce) {
		if err := s.readLargeHistories(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// largeLedgersAtOnce bounds the ledgers, each with perhaps years of days, that one pipeline reads whole.
const largeLedgersAtOnce = 16

// readLargeHistories is readHistories for ledgers that are not listpacks.
func (s *Store) readLargeHistories(ctx context.Context, histories []*ledger.History) error {
	calls := make([]*call, len(histories))
	for i, h := range histories {
		calls[i] = command(shard.Of(h.Account), "hgetall", s.ledgerKeys(h.Account)[0])
	}
	if err := errors.Join(s.link.do(ctx, calls...), ctx.Err()); err != nil {
		return err
	}
	for i, h := range histories {
		b := historyBuilder{history: h}
		for name, value := range calls[i].hash() {
			b.add([]byte(name), func() string { return value })
		}
		if err := b.finish(); err != nil {
			return err
		}
	}
	return nil
}

// hash yields the reply of HGETALL, which is a map in RESP3 and a list in RESP2.
func (c *call) hash() iter.Seq2[string, string] {
	pairs, isMap := c.reply.(map[any]any)
	if !isMap {
		return maps.All(fieldsOf(c.texts()))
	}
	return func(yield func(name, value string) bool) {
		for key, item := range pairs {
			name, _ := key.(string)
			value, _ := item.(string)
			if !yield(name, value) {
				return
			}
		}
	}
}

// historyBuilder fills in a history from the fields of a ledger.
type historyBuilder struct {
	history  *ledger.History
	ofGrants map[string]string
}

func (b *historyBuilder) add(name []byte, value func() string) {
	if len(name) > 0 && strings.IndexByte(grantLetters, name[0]) >= 0 {
		if b.ofGrants == nil {
			b.ofGrants = make(map[string]string)
		}
		b.ofGrants[string(name)] = value()
		return
	}
	if len(name) != len("yyyymmq") {
		return
	}
	if month, kind, ok := parseTallyField(name); ok {
		var t ledger.Tally
		*t.Of(kind) = integer(value())
		b.history.AddUsage(month, t)
	}
}

func (b *historyBuilder) finish() (err error) {
	b.history.Grants, err = parseGrants(b.history.Account, b.ofGrants)
	return err
}
