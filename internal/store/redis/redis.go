// Package redis is the store that a fleet shares.
//
// Each decision is one Lua script, on Redis's clock, whose keys are all declared
// and lie in one of 256 hash tags. Every script is safe to run twice, because a
// call whose reply is lost is sent again.
package redis

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

const formatVersion = 1

// Store implements store.Store.
type Store struct {
	*catalog.Catalog

	opts          Options
	log           *zap.Logger
	link          *link
	watch         *watcher
	router        *outbox.Router
	marks         marks
	refusals      [shard.Count]refusals
	charges       [shard.Count]chargeReceipts
	fetches       singleflight.Group
	holdings      holdings
	recounts      recounts
	byPlaceholder placeholderWindows
	// gauges holds that of each shard's primary, once it has been measured.
	gauges [shard.Count]atomic.Pointer[gauge]
	// occupancy holds an occupancy for each kind of key that is looked for in every shard.
	occupancy sync.Map
	// crossSlot is set if one command cannot have keys of several shards.
	crossSlot atomic.Bool
	// listsChecked is when LedgerAccounts last made sure that the lists of ledgers are whole.
	listsChecked atomic.Pointer[time.Time]
	// warned holds the warnings that were last logged.
	warned []string

	// spaces holds the start of every key in each shard.
	spaces [shard.Count]string
	// These hold the keys of each shard's open operations, of its tombstones, and of its list of ledgers.
	openKeys, tombstoneKeys, ledgerListKeys [shard.Count]string
	// id and serial make tokens that no other call, on any node, has.
	id     string
	serial atomic.Uint64

	stop       context.CancelFunc
	background sync.WaitGroup
}

var _ store.Store = (*Store)(nil)

// Open implements store.Spec.
func (o Options) Open(router *outbox.Router, log *zap.Logger) (store.Store, error) {
	LogClientTo(log.Named("redis"))
	return Open(o, router, log)
}

// Open returns a store, whether or not Redis can be reached: it keeps trying. It
// fails if the options are wrong, if Redis refuses their password, or if it holds a
// format that this version cannot read.
func Open(opts Options, router *outbox.Router, log *zap.Logger) (*Store, error) {
	dial, err := opts.dialer()
	if err != nil {
		return nil, err
	}
	s := &Store{opts: opts, router: router, log: log, id: rand.Text()[:12]}
	for i := range s.spaces {
		s.spaces[i] = fmt.Sprintf("%s:{%02x}:", opts.Prefix, i)
		s.openKeys[i], s.tombstoneKeys[i] = s.spaces[i]+"open", s.spaces[i]+string(catalog.Tombstones)
		s.ledgerListKeys[i] = s.spaces[i] + "ledgers"
	}
	s.crossSlot.Store(opts.Mode == Cluster)
	epochs := catalog.NewSharedEpochs()
	s.Catalog = catalog.New(documents{s}, epochs)
	s.watch = newWatcher(s, epochs)
	steps := &joiner{crossSlot: &s.crossSlot, receipt: s.receipt}
	s.link = &link{opts: opts, log: log, dial: dial, spaces: &s.spaces, steps: steps, recovered: s.recovered}
	s.link.continuity.log, s.link.continuity.lost = log, s.watch.forget

	if err := s.link.connect(); err != nil {
		return nil, errors.Join(err, s.link.close())
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.watch.check(ctx)
	s.warnOfSettings(ctx)
	s.background.Go(func() { s.link.maintain(ctx) })
	s.background.Go(func() { s.watch.listen(ctx) })
	s.background.Go(func() { s.watch.poll(ctx) })
	s.background.Go(func() { s.Maintain(ctx) })
	s.background.Go(func() { s.sweep(ctx) })
	s.startRoom(ctx)
	return s, nil
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.SaveKeyUses(context.Background())
	_ = s.holdings.share(context.Background(), true) // or else the count is a little low
	s.stop()
	s.background.Wait()
	return s.link.close()
}

// recovered is called when an outage ends, perhaps on another server than it began on.
func (s *Store) recovered(ctx context.Context) {
	s.watch.revalidate()
	s.warnOfSettings(ctx)
}

// Configure implements store.Store.
func (s *Store) Configure(settings store.Settings) {
	s.SetAuditRetention(settings.AuditRetention)
	s.SetPlans(settings.Plans)
	s.SetStaleAuth(settings.StaleAuth)
}

// SetStaleAuth sets how long cached credentials serve while Redis cannot be reached.
func (s *Store) SetStaleAuth(d time.Duration) { s.watch.epochs.SetStaleFor(d) }

// key returns the name of a key in a shard. No caller's text is ever part of one.
func (s *Store) key(sh shard.Shard, name string) string { return s.spaces[sh] + name }

func (s *Store) token() string { return s.id + strconv.FormatUint(s.serial.Add(1), 36) }

// receipt returns a new key in which a script that has no other way to know that
// it has run can leave its reply, and for how many milliseconds.
func (s *Store) receipt(sh shard.Shard) (key string, ttl int64) {
	return s.key(sh, "r:"+s.token()), s.receiptLife().Milliseconds()
}

func (s *Store) receiptLife() time.Duration { return 2*s.opts.Timeout + time.Second }

// changeLife is receiptLife for a change with a deadline, which long work may go on sending.
func (s *Store) changeLife(ctx context.Context) time.Duration {
	if longwork.Of(ctx) != nil {
		return longPatience + lastLongTimeout + s.receiptLife()
	}
	return s.receiptLife()
}

// deadline returns the time, in milliseconds by the clock of a shard's primary, after which
// a change that is sent now must not be made. A copy of it that is held up on its way would
// otherwise undo what an operator has done since. No receipt ends before that.
func (s *Store) deadline(ctx context.Context, sh shard.Shard) (int64, error) {
	c := command(sh, "time")
	if err := s.link.do(ctx, c); err != nil {
		return 0, err
	}
	now, err := c.numbers(2)
	if err != nil {
		return 0, err
	}
	return now[0]*1000 + now[1]/1000 + s.changeLife(ctx).Milliseconds(), nil
}

// keyRoom is enough for most keys, which are then built with one allocation.
const keyRoom = 96

// appendKey appends the name of a key that ends in a digest or a token.
func (s *Store) appendKey(b []byte, sh shard.Shard, kind string, id []byte) []byte {
	return base64.RawURLEncoding.AppendEncode(append(append(b, s.spaces[sh]...), kind...), id)
}

func (s *Store) idKey(sh shard.Shard, kind string, id []byte) string {
	var room [keyRoom]byte
	return string(s.appendKey(room[:0], sh, kind, id))
}
