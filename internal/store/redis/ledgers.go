package redis

import (
	"context"
	"crypto/sha256"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

var (
	renewHoldScript = loadScript("clock", "digits", "lists", "open_hold", "ledger", "leases", "renew_hold")
	refundScript    = loadScript("clock", "digits", "lists", "open_hold", "ledger", "leases", "refund")
	usageScript     = loadScript("clock", "digits", "lists", "open_hold", "ledger", "leases", "lots", "recent", "usage")
)

// ledgerKeys returns the three keys that ledger.lua describes.
func (s *Store) ledgerKeys(account string) []string {
	sum := sha256.Sum256([]byte(account))
	hash := s.idKey(shard.Of(account), "ledger:", sum[:16])
	return []string{hash, hash + ":holds", hash + ":lapsed"}
}

// countsKey returns the key of what an account's keys have used in a month, given the key of its ledger.
func countsKey(ledgerKey string, month ledger.Period) string {
	return ledgerKey + ":" + strconv.Itoa(int(month))
}

// labelsKey is countsKey for what the account has used under each label.
func labelsKey(ledgerKey string, month ledger.Period) string {
	return countsKey(ledgerKey, month) + ":labels"
}

// addHold gives a step the keys and the two arguments of a hold, as hold.lua takes them.
func (s *Store) addHold(c *call, h *ledger.Hold) {
	pricing := encodedPricings.Get(h.Pricing().Allowances)
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys[0], keys[1], keys[2], s.ledgerListKeys[c.shard])
	if pricing.hasCounts {
		c.keys = append(c.keys, countsKey(keys[0], h.Day.Month()))
	}
	c.args = append(c.args, packHold(h, h.Cost, h.Lease.Milliseconds()), pricing.hold)
}

// addCharge gives a call the keys and the two arguments of a charge, as charge.lua takes them.
func (s *Store) addCharge(c *call, charge *ledger.Charge, receipt string, serial int64) {
	h := charge.Hold
	pricing := encodedPricings.Get(h.Pricing().Allowances)
	keys := s.ledgerKeys(h.Account)
	c.keys = append(c.keys, keys[0], keys[1], receipt, countsKey(keys[0], h.Day.Month()), s.ledgerListKeys[c.shard])
	labeled, hasLabel := charge.Labeled()
	if pricing.reports || hasLabel {
		c.keys = append(c.keys, s.key(c.shard, backlogSet))
	}
	var counters []byte
	for _, counter := range h.Pricing().Counters {
		counters = append(counters, counter.String()+"\x00"...)
	}
	packed := packText(packHold(h, charge.Cost, serial), counters)
	if hasLabel {
		c.keys = append(c.keys, labelsKey(keys[0], h.Day.Month()))
		packed = append(packed, packLabel(labeled)...)
	}
	if len(s.router.Routes()) == 0 {
		c.args = append(c.args, packed, pricing.charge)
	} else {
		c.args = append(c.args, packed, pricing.chargeWithAlerts)
	}
}

// packHold returns a hold as read_hold in ledger.lua takes it. number is its lease, or its charge's serial number.
func packHold(h *ledger.Hold, cost, number int64) []byte {
	b := append(make([]byte, 0, 128), h.Token[:]...)
	b = packDoubles(b, cost, number)
	return packText(b, h.Account)
}

// packLabel returns the list that labels.lua takes.
func packLabel(l ledger.Labeled) string {
	var values list
	values.add(l.Label, ledger.OtherLabel, int64(ledger.MaxLabels), l.Listed.Sum().String(), l.HowMany.Sum().String())
	for _, count := range l.Counts {
		values.add(count.Sum().String(), count.Amount)
	}
	return packLists(values)
}

// readFunds reads the numbers that set_aside in hold.lua returns.
func readFunds(h *ledger.Hold, numbers []int64) (funds ledger.Funds, ok bool) {
	allowances := h.Pricing().All
	if len(numbers) < len(allowances) {
		return nil, false
	}
	funds = make(ledger.Funds, len(allowances))
	for i, a := range allowances {
		funds[i] = ledger.Fund{Source: a.Source, Left: numbers[i]}
	}
	if len(numbers) == len(allowances) {
		return funds, true
	}
	now, numbers := numbers[len(allowances)], numbers[len(allowances)+1:]
	windows := make(map[ledger.Sum]ledger.Window)
	for _, name := range encodedPricings.Get(h.Pricing().Allowances).windows {
		if len(numbers) == 0 || numbers[0] < 0 || numbers[0] >= int64(len(numbers)) {
			return nil, false
		}
		windows[name], numbers = windowOf(numbers[1:1+numbers[0]]), numbers[1+numbers[0]:]
	}
	h.NoteWaits(funds, func(name ledger.Sum) ledger.Window { return windows[name] }, now)
	return funds, true
}

// windowOf reads times and amounts that come in turn.
func windowOf(numbers []int64) (window ledger.Window) {
	for ; len(numbers) >= 2; numbers = numbers[2:] {
		window = append(window, ledger.Charged{At: numbers[0], Amount: numbers[1]})
	}
	return window
}

// RenewHold implements ledger.Meter.
func (s *Store) RenewHold(ctx context.Context, h *ledger.Hold) error {
	c := renewHoldScript.call(shard.Of(h.Account), s.ledgerKeys(h.Account)[:2], h.Token[:], h.Lease.Milliseconds())
	c.owner = h.Owner
	return s.link.do(ctx, c)
}

// Refund implements ledger.Meter.
func (s *Store) Refund(ctx context.Context, h *ledger.Hold) error {
	h.Receipt.Serial = -1
	c := refundScript.call(shard.Of(h.Account), s.ledgerKeys(h.Account)[:2], h.Token[:])
	c.owner = h.Owner
	return s.link.do(ctx, c)
}

// Sums implements ledger.Balances.
func (s *Store) Sums(ctx context.Context, account string, names []ledger.Sum) (ledger.SumMap, error) {
	c := usageScript.call(shard.Of(account), s.ledgerKeys(account))
	for _, name := range names {
		c.args = append(c.args, name.String())
	}
	if err := s.link.do(ctx, c); err != nil {
		return nil, err
	}
	numbers, err := c.numbers(len(names))
	sums := make(ledger.SumMap)
	for i, n := range numbers {
		sums[names[i]] = n
	}
	return sums, err
}
