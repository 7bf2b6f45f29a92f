package redis

import (
	"cmp"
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
)

var (
	scanTablesScript      = loadScript("clock", "scan_tables")
	exportLedgerScript    = loadScript("clock", "export_ledger")
	exportOperationScript = loadScript("export_operation")
)

// export is one pass over a Redis that goes on serving. No script could read all of an
// account at once, so each ledger is read first, with the time. Every settlement and
// event has the time of its commit, and those after their ledger's are left out.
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
}

// Export implements backup.Store.
func (s *Store) Export(ctx context.Context, emit func(backup.Item) error) error {
	x := &export{Store: s, emit: emit, ledgerAt: make(map[string]int64), began: time.Now()}
	breaksBefore, err := s.breaks(ctx)
	if err != nil {
		return err
	}
	before := s.layout(ctx)
	for _, part := range []func(context.Context) error{x.documents, x.ledgers, x.keyUsage, x.operations, x.events} {
		if err := part(ctx); err != nil {
			return err
		}
	}
	if s.hasMoved(ctx, before) {
		return errMoved
	}
	breaks, err := s.breaks(ctx)
	if err == nil && breaks != breaksBefore {
		return errors.New("the clock of Redis stepped, or it lost its data, during the export: try again")
	}
	return err
}

// late reports whether a commit came after its account's ledger was read. If there was
// no ledger to read, there had been no charge when the documents were.
func (x *export) late(committed int64, sh shard.Shard, account string) bool {
	return x.follows(committed, max(x.ledgerAt[account], x.documentsAt[sh]), sh)
}

// follows reports whether a commit came after a read. One whose time has yet to come was made
// before the export, by a clock that has stepped back since.
func (x *export) follows(committed, read int64, sh shard.Shard) bool {
	return committed > read && committed <= x.documentsAt[sh]+(time.Since(x.began)+leastStep).Microseconds()
}

func (x *export) documents(ctx context.Context) error {
	for sh := range shard.Count {
		docs, err := x.documentsOf(ctx, shard.Shard(sh))
		for i := 0; i < len(docs) && err == nil; i++ {
			err = docs[i].Export(x.emit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// documentsOf reads a shard's tables as they were at one moment: in one call if they
// are small, or else in several between which its version has not changed.
func (x *export) documentsOf(ctx context.Context, sh shard.Shard) ([]catalog.Doc, error) {
	keys := []string{x.key(sh, "version")}
	for _, table := range backup.Tables {
		keys = append(keys, x.key(sh, table))
	}
	var found map[catalog.Ref]string // since a scan may repeat itself
	var version string
	var cursors []any
	for reads := 0; reads <= maxRereads; {
		if cursors == nil {
			found, cursors = make(map[catalog.Ref]string), slices.Repeat([]any{"0"}, len(backup.Tables))
		}
		c := scanTablesScript.call(sh, keys, append([]any{5 * scanCount}, cursors...)...)
		if err := x.link.do(ctx, c); err != nil {
			return nil, err
		}
		head, tables := c.texts(), c.lists()
		if len(tables) != 2+len(cursors) {
			return nil, c.unexpected()
		}
		if len(found) > 0 && head[1] != version {
			cursors, reads = nil, reads+1
			continue
		}
		version = head[1]
		if !readTables(tables[2:], cursors, found) {
			x.documentsAt[sh] = integer(head[0])
			return sortedDocs(found), nil
		}
	}
	return nil, errors.New("keys and accounts are being changed too fast to be read whole: try again")
}

// readTables takes in a reply of scan_tables.lua, and reports whether there is more.
func readTables(tables [][]string, cursors []any, found map[catalog.Ref]string) (more bool) {
	for i, table := range tables {
		cursors[i], more = table[0], more || table[0] != ""
		for pair := range slices.Chunk(table[1:], 2) {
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
func (x *export) readEach(ctx context.Context, kind string, script *script, each func(place, []string) error) error {
	return x.scan(ctx, kind, func(places []place) error {
		places = slices.DeleteFunc(places, func(p place) bool { return strings.Contains(p.name, ":") })
		// A reply can be as large as a response, and a whole batch must come within the timeout.
		for n := 1; len(places) > 0; {
			calls := make([]*call, min(n, len(places)))
			for i, p := range places[:len(calls)] {
				calls[i] = script.call(p.shard, []string{x.key(p.shard, kind+p.name)})
			}
			if err := x.link.do(ctx, calls...); err != nil {
				return err
			}
			largest := 1
			for i, c := range calls {
				if reply := c.texts(); len(reply) > 0 {
					largest = max(largest, len(reply[len(reply)-1]))
					if err := each(places[i], reply); err != nil {
						return err
					}
				}
			}
			places, n = places[len(calls):], max(min(4*n, 64, maxPipelineBytes/largest), 1)
		}
		return nil
	})
}

func (x *export) ledgers(ctx context.Context) error {
	return x.readEach(ctx, "ledger:", exportLedgerScript, func(_ place, reply []string) error {
		ledger, err := parseLedger(addPairs(make(map[string]string), reply[1:]))
		if err != nil || x.ledgerAt[ledger.Account] != 0 || ledger.Empty() {
			return err
		}
		for period := range ledger.Usage {
			if period.IsMonth() {
				x.metered = append(x.metered, meteredMonth{ledger.Account, period})
			}
		}
		x.ledgerAt[ledger.Account] = integer(reply[0])
		return x.emit(backup.Item{Ledger: ledger})
	})
}

// parseLedger reads the fields that ledger.lua describes.
func parseLedger(fields map[string]string) (*backup.Ledger, error) {
	book := backup.NewLedger(fields["account"], ledger.Balance{Credits: integer(fields["credits"]), Held: integer(fields["held"])})
	for field := range fields {
		if period := field[:len(field)-1]; integer(period) > 0 {
			var numbers []int64
			for _, letter := range tallyFields {
				numbers = append(numbers, integer(fields[period+string(letter)]))
			}
			book.NoteTally(ledger.Period(integer(period)), tallyOf(numbers))
		}
	}
	grants, err := parseGrants(book.Account, fields)
	book.NoteGrants(grants)
	backlog, backlogErr := storedBacklog{fields["unreported"], fields["report"], fields["reports"]}.decode()
	book.NoteBacklog(backlog)
	return book, cmp.Or(err, backlogErr)
}

// keyUsage comes after the ledgers, so it can be a little ahead of them.
func (x *export) keyUsage(ctx context.Context) error {
	for batch := range slices.Chunk(x.metered, 32) {
		calls := make([]*call, len(batch))
		for i, m := range batch {
			calls[i] = command(shard.Of(m.account), "hscan", countsKey(x.ledgerKeys(m.account)[0], m.month), 0, "count", scanCount)
		}
		if err := x.link.do(ctx, calls...); err != nil {
			return err
		}
		for i, c := range calls {
			if len(c.lists()) != 2 {
				return c.unexpected()
			}
			counts, err := parseCounts(addPairs(make(map[string]string), c.lists()[1]))
			if c.texts()[0] != "0" { // there are too many for one call
				counts, err = x.KeyUsage(ctx, batch[i].account, []ledger.Period{batch[i].month})
			}
			if err == nil && len(counts) > 0 {
				err = x.emit(backup.Item{KeyUsage: &backup.KeyUsage{Account: batch[i].account, Counts: counts}})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *export) operations(ctx context.Context) error {
	return x.readEach(ctx, "op:", exportOperationScript, func(p place, reply []string) error {
		id, ok := p.operation()
		if !ok || len(reply) != 6 {
			return fmt.Errorf("the record of the operation %q is damaged", p.name)
		}
		life, state, at := integer(reply[0]), idempotency.State(integer(reply[1])), integer(reply[3])
		op := &backup.Operation{
			ID: id, Token: []byte(reply[2]), Request: []byte(reply[4]), Response: []byte(reply[5]),
			ExpiresAt: time.UnixMilli(time.Now().UnixMilli() + life).UTC(),
			// Also if its lapse has been told of, since that event may be too late for this export.
			Untold: state == idempotency.Running,
		}
		rec, err := idempotency.DecodeRecord(op.ID, op.Token, idempotency.Unknown, op.Request, nil)
		if err != nil {
			return err
		}
		// With neither its charge nor its response, it still must not run again.
		if state != idempotency.Running && x.late(at, p.shard, rec.Operation.Account) {
			op.Response, op.Untold = nil, true
		}
		return x.emit(backup.Item{Operation: op})
	})
}

func (x *export) events(ctx context.Context) error {
	queues := make(map[place]bool)
	err := x.scan(ctx, "events:", func(places []place) error {
		for _, p := range places {
			sink, _, _ := strings.Cut(p.name, ":")
			queues[place{p.shard, sink}] = true
		}
		return nil
	})
	for p := range queues {
		// In this order, an event that moves on meanwhile is met again, and not missed.
		for i := 0; i < len(outbox.Lanes) && err == nil; i++ {
			err = x.queue(ctx, p.shard, outbox.Queue{Sink: p.name, Lane: outbox.Lanes[i]})
		}
	}
	return err
}

func (x *export) queue(ctx context.Context, sh shard.Shard, q outbox.Queue) error {
	for from := "-"; ; {
		c := command(sh, "xrange", x.queueKey(sh, q), from, "+", "count", scanCount)
		if err := x.link.do(ctx, c); err != nil {
			return err
		}
		items := c.items()
		for _, item := range items {
			entry, err := item.Entry()
			if from = "(" + item.Position[1:]; err == nil && !x.lateEvent(sh, entry) {
				entry.Committed = 0 // which is by this Redis's clock alone
				err = x.emit(backup.Item{Event: &backup.Event{Sink: q.Sink, Lane: q.Lane, Entry: entry}})
			}
			if err != nil {
				return err
			}
		}
		if len(items) < scanCount {
			return nil
		}
	}
}

func (x *export) lateEvent(sh shard.Shard, e outbox.Entry) bool {
	if e.Type.OfLedger() {
		return x.late(e.Committed, sh, e.Body.Subject)
	}
	return x.follows(e.Committed, x.documentsAt[sh], sh)
}

// integer returns zero for text that is no number, as an absent field is.
func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}
