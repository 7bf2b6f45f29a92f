package redis

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var (
	grantScript = loadScript("audit", "clock", "digits", "lists", "outbox", "alerts", "generation", "open_hold",
		"ledger", "ledger_list", "lots", "lot_list", "grant")
	dropLotScript = loadScript("clock", "digits", "lists", "outbox", "alerts", "open_hold", "ledger", "lots",
		"lot_list", "drop_lot")
)

var grantRefusals = map[string]error{
	"erased":        erasure.ErrPending,
	"over_cap":      ledger.ErrOverCap,
	"too_many_lots": ledger.ErrTooManyLots,
}

// Grant implements ledger.Balances.
func (s *Store) Grant(ctx context.Context, g ledger.Grant) (ledger.Balance, error) {
	// A correction's event is written before its offset is known. That changes only as more of a grant expires.
	const maxTries = 5
	for range maxTries {
		reply, err := s.tryGrant(ctx, g)
		if offset, isWrong := strings.CutPrefix(reply, "offset "); isWrong {
			g.Offset = integer(offset)
			continue
		}
		if earlier, isRepeat := strings.CutPrefix(reply, "ok "); isRepeat {
			amount, note, _ := strings.Cut(earlier, " ")
			err = g.CheckRepeat(integer(amount), []byte(note))
		}
		if err := cmp.Or(err, grantRefusals[reply]); err != nil {
			return ledger.Balance{}, err
		}
		sums, err := s.Sums(ctx, g.Account, ledger.BalanceSums)
		return ledger.BalanceOf(sums.Get), err
	}
	return ledger.Balance{}, errors.New("the grant that is being corrected is still expiring: try again")
}

// tryGrant returns the reply of grant.lua.
func (s *Store) tryGrant(ctx context.Context, g ledger.Grant) (string, error) {
	sh := shard.Of(g.Account)
	keys := []string{
		s.ledgerKeys(g.Account)[0], s.tombstoneKeys[sh], s.key(sh, string(catalog.LastGrants)), s.ledgerListKeys[sh],
	}
	c := grantScript.call(sh, keys,
		g.Account, packGeneration(g.Generation),
		g.ID, g.Amount, g.Encode(), max(g.ExpiresAt.UnixMilli(), 0), g.Corrects, g.Offset,
		int64(ledger.MaxCredits), ledger.MaxLots, packAlerts(g),
		catalog.LastGrantOf(g.Account).Name, strconv.Quote(s.token()))
	c.durable = true
	s.withEvents(c, func() []outbox.Draft { return []outbox.Draft{outbox.OfGrant(g)} })
	if err := s.audited(ctx, c, s.write); err != nil {
		return "", err
	}
	return c.text(), nil
}

// DropLot implements ledger.Balances.
func (s *Store) DropLot(ctx context.Context, g ledger.Grant) error {
	c := dropLotScript.call(shard.Of(g.Account), s.ledgerKeys(g.Account)[:1], g.ID, g.Expired, packAlerts(g))
	c.durable = true
	return s.write(ctx, s.withEvents(c, func() []outbox.Draft { return []outbox.Draft{outbox.OfExpiry(g)} }))
}

func packAlerts(g ledger.Grant) string {
	var alerts list
	alerts.addAlerts(1, g.Alerts())
	return alerts.pack()
}

// packLots returns the field that lots.lua describes.
func packLots(lots []ledger.Lot) (packed []byte) {
	for _, lot := range lots {
		packed = append(packDoubles(packed, lot.ExpiresAt), lot.Grant+"\x00"...)
	}
	return packed
}

func parseLots(packed string) (lots []ledger.Lot) {
	for len(packed) > 8 {
		lot := ledger.Lot{ExpiresAt: unpackDoubles(packed[:8])[0]}
		lot.Grant, packed, _ = strings.Cut(packed[8:], "\x00")
		lots = append(lots, lot)
	}
	return lots
}
