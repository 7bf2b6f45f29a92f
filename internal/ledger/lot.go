package ledger

import (
	"cmp"
	"slices"
)

// Credits that expire are a part of the sum Credits, so a balance and its alerts need know nothing of them. Their
// part is divided into lots. Whatever takes credits takes them from the lots first, in order. The Redis store's
// lots.lua is the twin of this file.

// MaxLots bounds an account's lots.
const MaxLots = 100

// Lot is the credits of a grant that expires. An account's lots are in the order in which they expire.
type Lot struct {
	Grant string `json:"grant" cbor:"1,keyasint"`
	// ExpiresAt is in Unix milliseconds.
	ExpiresAt int64 `json:"expires_at" cbor:"2,keyasint"`
}

// OfGrant returns one of the sums that are kept for a grant.
func OfGrant(kind SumKind, id string) Sum { return Sum{Kind: kind, Key: id} }

// draw takes an amount from some lots, as far as they have it unheld, and tells how much each gives.
func (b *Book) draw(lots []Lot, amount int64, take func(lot Lot, part int64)) {
	for _, lot := range lots {
		if part := min(amount, b.unheld(lot)); part > 0 {
			take(lot, part)
			amount -= part
		}
	}
}

func (b *Book) unheld(lot Lot) int64 {
	return b.Get(OfGrant(Remaining, lot.Grant)) - b.Get(OfGrant(HeldOfGrant, lot.Grant))
}

func (b *Book) spendOf(lot Lot, part int64) { b.Stored.Add(OfGrant(Remaining, lot.Grant), -part) }

// Expire takes away what is left of the lots that are due, and not held. It is called before anything else is done
// with the book, so that the charge of a hold finds nothing in such a lot but what that hold has given back.
//
// The lots first pay any debt, which leaves them no more than the account's credits.
func (b *Book) Expire() {
	lots := b.Stored.Lots()
	if len(lots) == 0 {
		return
	}
	excess := -max(b.Get(Sum{Kind: Credits}), 0)
	for _, lot := range lots {
		excess += b.unheld(lot)
	}
	b.draw(lots, excess, b.spendOf)
	for _, lot := range lots {
		if left := b.unheld(lot); lot.ExpiresAt <= b.now && left > 0 {
			b.spendOf(lot, left)
			b.Stored.Add(Sum{Kind: Credits}, -left)
			b.Stored.Add(OfGrant(Expired, lot.Grant), left)
		}
	}
}

// Grant adds credits, or takes some away, and returns the alerts that this sets off.
func (b *Book) Grant(g Grant) ([]Crossing, error) {
	offset := b.offset(g)
	amount := g.Amount - offset
	if !BalanceOf(b.Get).CanTake(amount) {
		return nil, ErrOverCap
	}
	own := Lot{Grant: g.Lot(), ExpiresAt: g.ExpiresAt.UnixMilli()}
	if amount < 0 {
		b.draw(append([]Lot{own}, b.Stored.Lots()...), -amount, b.spendOf)
	} else if amount > 0 && !g.ExpiresAt.IsZero() {
		if err := b.addLot(own); err != nil {
			return nil, err
		}
		b.spendOf(own, -amount)
	}
	b.Stored.Add(Sum{Kind: Credits}, amount)
	if offset != 0 {
		b.Stored.Add(OfGrant(Offset, g.ID), offset)
		b.Stored.Add(OfGrant(Offset, g.Corrects), -offset)
	}
	return Crossings(g.Alerts(), -amount, b.Stored.Get(Sum{Kind: Credits})), nil
}

// offset returns the part of a correction that moves no credits. What has expired of a grant is not taken back a
// second time, and what was not taken back is not given back.
func (b *Book) offset(g Grant) int64 {
	if g.Corrects == "" {
		return 0
	}
	earlier := b.Get(OfGrant(Offset, g.Corrects))
	return min(max(g.Amount, earlier-b.Get(OfGrant(Expired, g.Corrects))), earlier)
}

// addLot makes room by dropping the lots that have been spent, of which there is nothing more to tell.
func (b *Book) addLot(lot Lot) error {
	lots := slices.DeleteFunc(slices.Clone(b.Stored.Lots()), func(other Lot) bool {
		isSpent := b.Get(OfGrant(Remaining, other.Grant)) == 0 && b.Get(OfGrant(Expired, other.Grant)) == 0
		return isSpent || other.Grant == lot.Grant
	})
	if len(lots) >= MaxLots {
		return ErrTooManyLots
	}
	lots = append(lots, lot)
	slices.SortStableFunc(lots, func(a, b Lot) int { return cmp.Compare(a.ExpiresAt, b.ExpiresAt) })
	b.Stored.SetLots(lots)
	return nil
}

// DropLot forgets a lot that has nothing left, and reports whether it has.
func (b *Book) DropLot(grant string) bool {
	lots := b.Stored.Lots()
	i := slices.IndexFunc(lots, func(lot Lot) bool { return lot.Grant == grant })
	if i < 0 || b.Get(OfGrant(Remaining, grant)) != 0 {
		return false
	}
	b.Stored.SetLots(slices.Delete(slices.Clone(lots), i, i+1))
	return true
}
