package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

const (
	// maxRereads bounds how often a shard's documents are read anew, because they changed.
	maxRereads = 20
	// maxReadsAtOnce bounds the ledgers or records that one pipeline reads.
	maxReadsAtOnce = 64
	// monthsAtOnce is how many months of keys' usage one pipeline reads.
	monthsAtOnce = 32
)

var (
	scanTablesScript      = loadScript("clock", "scan_tables")
	exportLedgerScript    = loadScript("clock", "export_ledger")
	exportOperationScript = loadScript("export_operation")
)

// export is one pass over a Redis that goes on serving. No script could read all of an
// account at once, so each ledger is read first, with the time. Every settlement and
// event has the time of its commit, and is left out if that is after its ledger was read.
type export struct {
	*Store
	emit func(backup.Item) error

	// These are when a shard's documents, and then an account's ledger, were read, in
	// microseconds by Redis's clock.
	documentsAt [shard.Count]int64
	ledgerAt    map[string]int64
	began       time.Time
	// metered lists the months in which each ledger that has been read has usage.
	metered []meteredMonth
}

type meteredMonth struct {
	account string
	month   ledger.Period
	keyOf   monthKey
}

// Export implements backup.Store.
func (s *Store) Export(ctx context.Context, emit func(backup.Item) error) error {
	x := &export{Store: s, emit: emit, ledgerAt: make(map[string]int64), began: time.Now()}
	incidentsBefore, err := s.countIncidents(ctx)
	if err != nil {
		return err
	}
	layoutBefore := s.layout(ctx)
	for _, part := range []func(context.Context) error{x.documents, x.ledgers, x.keyUsage, x.operations, x.events} {
		if err := part(ctx); err != nil {
			return err
		}
	}
	if s.hasMoved(ctx, layoutBefore) {
		return errMoved
	}
	incidents, err := s.countIncidents(ctx)
	if err != nil {
		return err
	}
	if incidents != incidentsBefore {
		return errors.New("the clock of Redis stepped, or it lost its data, during the export: try again")
	}
	return nil
}

// isAfterLedger reports whether a commit came after its account's ledger was read. If there was
// no ledger to read, there had been no charge when the documents were read.
func (x *export) isAfterLedger(committed int64, sh shard.Shard, account string) bool {
	return x.isAfter(committed, max(x.ledgerAt[account], x.documentsAt[sh]), sh)
}

// isAfter reports whether a commit came after a read. A commit whose time has yet to come was made
// before the export, by a clock that has stepped back since.
func (x *export) isAfter(committed, read int64, sh shard.Shard) bool {
	latestPossible := x.documentsAt[sh] + (time.Since(x.began) + leastStep).Microseconds()
	return committed > read && committed <= latestPossible
}

func (x *export) documents(ctx context.Context) error {
	for _, sh := range allShards {
		docs, err := x.documentsOf(ctx, sh)
		if err != nil {
			return err
		}
		for _, doc := range docs {
			if err := doc.Export(x.emit); err != nil {
				return err
			}
		}
	}
	return nil
}

// documentsOf reads a shard's tables as they were at one moment.
func (x *export) documentsOf(ctx context.Context, sh shard.Shard) ([]catalog.Doc, error) {
	for range maxRereads + 1 {
		docs, changed, err := x.scanTables(ctx, sh)
		if err != nil || !changed {
			return docs, err
		}
	}
	return nil, errors.New("keys and accounts are being changed too fast to be read whole: try again")
}

// scanTables reads a shard's tables, in one call if they are small. It gives up if the shard's version
// changes between two calls.
func (x *export) scanTables(ctx context.Context, sh shard.Shard) (docs []catalog.Doc, changed bool, err error) {
	keys := []string{x.key(sh, "version")}
	for _, table := range backup.Tables {
		keys = append(keys, x.key(sh, table))
	}
	found := make(map[catalog.Ref]string) // since a scan may repeat itself
	cursors := slices.Repeat([]any{firstCursor}, len(backup.Tables))
	var lastVersion string
	for {
		c := scanTablesScript.call(sh, keys, append([]any{5 * scanCount}, cursors...)...)
		if err := x.link.do(ctx, c); err != nil {
			return nil, false, err
		}
		head, lists := c.texts(), c.lists()
		if len(lists) != 2+len(cursors) {
			return nil, false, c.unexpected()
		}
		readAt, version, tables := integer(head[0]), head[1], lists[2:]
		if len(found) > 0 && version != lastVersion {
			return nil, true, nil
		}
		lastVersion = version
		if more := readTables(tables, cursors, found); !more {
			x.documentsAt[sh] = readAt
			return sortedDocs(found), false, nil
		}
	}
}

// readTables takes in a reply of scan_tables.lua, and reports whether there is more.
func readTables(tables [][]string, cursors []any, found map[catalog.Ref]string) (more bool) {
	for i, table := range tables {
		cursor, pairs := table[0], table[1:]
		cursors[i] = cursor
		if cursor != "" {
			more = true
		}
		for pair := range slices.Chunk(pairs, 2) {
			found[catalog.Ref{Table: catalog.Table(backup.Tables[i]), Name: pair[0]}] = pair[1]
		}
	}
	return more
}

func sortedDocs(found map[catalog.Ref]string) (docs []catalog.Doc) {
	for _, r := range slices.SortedFunc(maps.Keys(found), catalog.Ref.Compare) {
		docs = append(docs, catalog.Doc{Ref: r, Value: []byte(found[r])})
	}
	return docs
}

// readEach runs a script on each key of a kind, a few at a time, and gives the replies
// that are not empty.
func (x *export) readEach(ctx context.Context, kind string, script *script, each func(foundKey, []string) error) error {
	return x.scan(ctx, kind, func(keys []foundKey) error {
		keys = slices.DeleteFunc(keys, foundKey.isAuxiliary)
		// A reply can be as large as a response, and a whole batch must come within the timeout. So the
		// first batch has one key, and batches grow only while the replies are small.
		batchSize := 1
		for len(keys) > 0 {
			batch := keys[:min(batchSize, len(keys))]
			keys = keys[len(batch):]
			calls := make([]*call, len(batch))
			for i, key := range batch {
				calls[i] = script.call(key.shard, []string{x.key(key.shard, kind+key.name)})
			}
			if err := x.link.do(ctx, calls...); err != nil {
				return err
			}
			largest := 1
			for i, c := range calls {
				reply := c.texts()
				if len(reply) == 0 {
					continue
				}
				largest = max(largest, len(reply[len(reply)-1]))
				if err := each(batch[i], reply); err != nil {
					return err
				}
			}
			batchSize = max(min(4*batchSize, maxReadsAtOnce, maxPipelineBytes/largest), 1)
		}
		return nil
	})
}

func (x *export) ledgers(ctx context.Context) error {
	return x.readEach(ctx, "ledger:", exportLedgerScript, func(_ foundKey, reply []string) error {
		readAt, fields := integer(reply[0]), fieldsOf(reply[1:])
		book, err := parseLedger(fields)
		if err != nil {
			return err
		}
		emitted := x.ledgerAt[book.Account] != 0 // since a scan may repeat itself
		if emitted || book.Empty() {
			return nil
		}
		for period := range book.Usage {
			if period.IsMonth() {
				x.metered = append(x.metered,
					meteredMonth{account: book.Account, month: period, keyOf: countsKey},
					meteredMonth{account: book.Account, month: period, keyOf: labelsKey})
			}
		}
		x.ledgerAt[book.Account] = readAt
		return x.emit(backup.Item{Ledger: book})
	})
}

// parseLedger reads the fields that ledger.lua describes.
func parseLedger(fields map[string]string) (*backup.Ledger, error) {
	sums := func(sum ledger.Sum) int64 { return integer(fields[sum.String()]) }
	book := backup.NewLedger(fields["account"], ledger.BalanceOf(sums))
	book.Lots = parseLots(fields["lots"])
	for field, value := range fields {
		if length, isWindow := strings.CutPrefix(field, string(ledger.Recent)); isWindow && len(value) > 8 {
			book.Windows[length] = windowOf(unpackDoubles(value[8:]))
		}
		// A tally's field is a period and one letter.
		period := field[:len(field)-1]
		if integer(period) <= 0 {
			continue
		}
		p := ledger.Period(integer(period))
		book.NoteTally(p, ledger.TallyOf(sums, p))
	}

	grants, err := parseGrants(book.Account, fields)
	if err != nil {
		return nil, err
	}
	book.NoteGrants(grants)

	stored := storedBacklog{amount: fields["unreported"], open: fields["report"], fixed: fields["reports"]}
	backlog, err := stored.decode()
	if err != nil {
		return nil, err
	}
	book.NoteBacklog(backlog, time.Now())
	return book, nil
}

// keyUsage is read after the ledgers, so its counts can be a little ahead of them.
func (x *export) keyUsage(ctx context.Context) error {
	for batch := range slices.Chunk(x.metered, monthsAtOnce) {
		calls := make([]*call, len(batch))
		for i, m := range batch {
			key := m.keyOf(x.ledgerKeys(m.account)[0], m.month)
			calls[i] = command(shard.Of(m.account), "hscan", key, firstCursor, "count", scanCount)
		}
		if err := x.link.do(ctx, calls...); err != nil {
			return err
		}
		for i, c := range calls {
			if err := x.emitKeyUsage(ctx, batch[i], c); err != nil {
				return err
			}
		}
	}
	return nil
}

// emitKeyUsage emits a month's counts, given the first page of a scan of them.
func (x *export) emitKeyUsage(ctx context.Context, m meteredMonth, firstPage *call) error {
	cursor, pairs, err := firstPage.scanPage()
	if err != nil {
		return err
	}
	var counts map[ledger.KeyCount]int64
	if cursor == lastCursor {
		counts, err = parseCounts(fieldsOf(pairs))
	} else {
		counts, err = x.readCounts(ctx, m.keyOf, m.account, []ledger.Period{m.month})
	}
	if err != nil || len(counts) == 0 {
		return err
	}
	return x.emit(backup.Item{KeyUsage: backup.NewKeyUsage(m.account, counts)})
}

func (x *export) operations(ctx context.Context) error {
	return x.readEach(ctx, "op:", exportOperationScript, func(key foundKey, reply []string) error {
		id, ok := key.operationID()
		if !ok || len(reply) != 6 {
			return fmt.Errorf("the record of the operation %q is damaged", key.name)
		}
		ttl := integer(reply[0])
		running := idempotency.State(integer(reply[1])) == idempotency.Running
		settledAt := integer(reply[3])
		op := &backup.Operation{
			ID:        id,
			Token:     []byte(reply[2]),
			Request:   []byte(reply[4]),
			Response:  []byte(reply[5]),
			ExpiresAt: time.UnixMilli(time.Now().UnixMilli() + ttl).UTC(),
			// Even if its lapse has an event, since that event may be too late for this export.
			Untold: running,
		}
		rec, err := idempotency.DecodeRecord(op.ID, op.Token, idempotency.Unknown, op.Request, nil)
		if err != nil {
			return err
		}
		// The export lacks this operation's charge, so it must lack the response too. The key stays taken.
		if !running && x.isAfterLedger(settledAt, key.shard, rec.Operation.Account) {
			op.Response = nil
			op.Untold = true
		}
		return x.emit(backup.Item{Operation: op})
	})
}

func (x *export) events(ctx context.Context) error {
	type sinkInShard struct {
		sink  string
		shard shard.Shard
	}
	sinks := make(map[sinkInShard]bool)
	err := x.scan(ctx, "events:", func(keys []foundKey) error {
		for _, key := range keys {
			sink, _, _ := strings.Cut(key.name, ":")
			sinks[sinkInShard{sink: sink, shard: key.shard}] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	for found := range sinks {
		// In this order, an event that moves on meanwhile is met again, and not missed.
		for _, lane := range outbox.Lanes {
			if err := x.queue(ctx, found.shard, outbox.Queue{Sink: found.sink, Lane: lane}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *export) queue(ctx context.Context, sh shard.Shard, q outbox.Queue) error {
	from := "-"
	for {
		c := command(sh, "xrange", x.queueKey(sh, q), from, "+", "count", scanCount)
		if err := x.link.do(ctx, c); err != nil {
			return err
		}
		items := c.items()
		for _, item := range items {
			entry, err := item.Entry()
			if err != nil {
				return err
			}
			if x.isTooLate(sh, entry) {
				continue
			}
			entry.Committed = 0 // a time by this Redis's clock means nothing to another store
			if err := x.emit(backup.Item{Event: &backup.Event{Sink: q.Sink, Lane: q.Lane, Entry: entry}}); err != nil {
				return err
			}
		}
		if len(items) < scanCount {
			return nil
		}
		from = "(" + items[len(items)-1].Position[1:]
	}
}

// isTooLate reports whether an event describes a change that the export does not have.
func (x *export) isTooLate(sh shard.Shard, e outbox.Entry) bool {
	if e.Type.OfLedger() {
		return x.isAfterLedger(e.Committed, sh, e.Body.Subject)
	}
	return x.isAfter(e.Committed, x.documentsAt[sh], sh)
}

// integer returns zero for text that is no number, as an absent field is.
func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}
