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
// First, a lot that was taken back while it was held gives up what its holds have returned. Then the lots pay any
// debt, which leaves them no more than the account's credits.
func (b *Book) Expire() {
	lots := b.Stored.Lots()
	if len(lots) == 0 {
		return
	}
	balance := BalanceOf(b.Get)
	excess := -max(balance.Credits+balance.Held, 0)
	for _, lot := range lots {
		takenBack := OfGrant(Lasting, lot.Grant)
		excess += max(b.Get(OfGrant(Remaining, lot.Grant))-b.Get(takenBack), 0)
		b.draw([]Lot{lot}, b.Get(takenBack), func(lot Lot, part int64) {
			b.spendOf(lot, part)
			b.Stored.Add(takenBack, -part)
		})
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
	ofLot, offset, lasting := b.divide(g)
	amount := g.Amount - offset
	if !BalanceOf(b.Get).CanTake(amount) {
		return nil, ErrOverCap
	}
	if ofLot > 0 {
		if err := b.addLot(Lot{Grant: g.Lot(), ExpiresAt: g.ExpiresAt.UnixMilli()}); err != nil {
			return nil, err
		}
	}
	if g.Corrects == "" {
		b.draw(b.Stored.Lots(), -amount, b.spendOf)
	}
	Formula{plus(Sum{Kind: Credits})}.post(b.add, amount)
	Formula{plus(OfGrant(Remaining, g.Lot()))}.post(b.add, ofLot)
	Formula{plus(OfGrant(Offset, g.ID)), minus(OfGrant(Offset, g.Corrects))}.post(b.add, offset)
	Formula{plus(OfGrant(Lasting, g.ID)), minus(OfGrant(Lasting, g.Corrects))}.post(b.add, lasting)
	return Crossings(g.Alerts(), -amount, b.Stored.Get(Sum{Kind: Credits})), nil
}

// divide returns the parts of a grant's amount: what goes to its lot, what moves no credits, and
// what goes to the credits that never expire. Each has the amount's sign.
//
// A correction takes back first what has expired, which is gone already; then what remains; and then what has been
// spent, or is held. It gives back what was spent first, and the rest only until the expiry.
func (b *Book) divide(g Grant) (ofLot, offset, lasting int64) {
	of := func(kind SumKind) int64 { return b.Get(OfGrant(kind, g.Corrects)) }
	switch {
	case g.Corrects != "" && g.Amount < 0:
		offset = max(g.Amount, of(Offset)-of(Expired))
		ofLot = max(g.Amount-offset, of(HeldOfGrant)-of(Remaining))
		return ofLot, offset, g.Amount - offset - ofLot
	case g.ExpiresAt.IsZero():
		return 0, 0, min(max(g.Amount, 0), of(Lasting))
	case g.Corrects == "":
		return g.Amount, 0, 0
	}
	lasting = min(g.Amount, of(Lasting))
	if g.ExpiresAt.UnixMilli() <= b.now {
		return 0, g.Amount - lasting, lasting
	}
	return g.Amount - lasting, 0, lasting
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
