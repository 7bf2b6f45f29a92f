package billing

import (
	"cmp"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// KeepUnclaimedFor is how long after its last event a payment that has bought no credits is kept. Stripe
// keeps its events for 30 days, so by then no more events of that payment can come.
const KeepUnclaimedFor = 45 * 24 * time.Hour

// Payment is a payment in Stripe, as its events describe it. The same events, in any order, leave it worth
// the same.
type Payment struct {
	Purchase
	// AsOf is the time of its latest event.
	AsOf time.Time `json:"as_of"`
	// Erased says that its account has been erased, so that it grants nothing again.
	Erased bool `json:"erased,omitempty"`

	Refunded Refunded `json:"refunded,omitzero"`
	// These are by their IDs, and have at most maxRemembered each.
	FailedRefunds map[string]FailedRefund `json:"failed_refunds,omitempty"`
	Disputes      map[string]Dispute      `json:"disputes,omitempty"`

	// Steps are the amounts of its grants. Each is fixed here before it is made, so that any node can make it, once.
	Steps []int64 `json:"steps,omitempty"`
}

// Purchase is what a paid checkout has bought. It is zero until that checkout's event has come.
type Purchase struct {
	Account string `json:"account,omitempty"`
	Credits int64  `json:"credits,omitempty"`
	// Amount is what was paid, in the smallest unit of Currency.
	Amount   int64  `json:"amount,omitempty"`
	Currency string `json:"currency,omitempty"`
	// ExpiresAt, unless zero, is when the credits expire.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// Refunded is all that had been refunded of a charge at a time.
type Refunded struct {
	Amount int64     `json:"amount"`
	Of     int64     `json:"of"`
	At     time.Time `json:"at"`
}

// FailedRefund is money that did not go back after all.
type FailedRefund struct {
	Amount int64     `json:"amount"`
	At     time.Time `json:"at"`
}

// Dispute is the state of a dispute at a time.
type Dispute struct {
	Status   string    `json:"status"`
	Amount   int64     `json:"amount"`
	Currency string    `json:"currency,omitempty"`
	At       time.Time `json:"at"`
}

// rank is 0 for an open dispute, lostRank for a lost dispute, and more if the seller has kept the money.
func (d Dispute) rank() int {
	return 1 + slices.Index([]string{"lost", "prevented", "warning_closed", "won"}, d.Status)
}

const lostRank = 1

// NoteEvent notes the time of an event.
func (p *Payment) NoteEvent(at time.Time) { p.AsOf = later(p.AsOf, at) }

// NotePurchase takes in a paid checkout.
func (p *Payment) NotePurchase(purchase Purchase) {
	if p.Account == "" && !p.Erased {
		p.Purchase = purchase
	}
}

// NoteRefunded takes in a refund.
func (p *Payment) NoteRefunded(r Refunded) {
	if cmp.Or(r.At.Compare(p.Refunded.At), cmp.Compare(r.Amount, p.Refunded.Amount)) > 0 {
		p.Refunded = r
	}
}

// NoteFailedRefund takes in a refund that has failed, or was canceled.
func (p *Payment) NoteFailedRefund(id string, r FailedRefund) {
	r.At = earliest(r.At, p.FailedRefunds[id].At)
	remember(&p.FailedRefunds, id, r)
}

// NoteDispute takes in the state of a dispute.
func (p *Payment) NoteDispute(id string, d Dispute) {
	old := p.Disputes[id]
	order := cmp.Or(
		d.At.Compare(old.At),
		cmp.Compare(d.rank(), old.rank()),
		cmp.Compare(d.Amount, old.Amount),
		cmp.Compare(d.Status, old.Status),
	)
	if order > 0 {
		remember(&p.Disputes, id, d)
	}
}

func remember[V any](m *map[string]V, id string, v V) {
	if *m == nil {
		*m = make(map[string]V)
	}
	if _, known := (*m)[id]; known || len(*m) < maxRemembered {
		(*m)[id] = v
	}
}

// Worth returns the credits that the buyer is to keep. A fraction of a credit is the buyer's.
func (p *Payment) Worth() int64 {
	refunded := p.Refunded.Amount
	for _, failed := range p.FailedRefunds {
		if !failed.At.Before(p.Refunded.At) { // a later sum has left it out already
			refunded -= failed.Amount
		}
	}
	gone := fraction(refunded, cmp.Or(p.Refunded.Of, p.Amount))
	for _, d := range p.Disputes {
		if d.rank() > lostRank {
			continue
		}
		inOtherCurrency := d.Currency != "" && p.Currency != "" && d.Currency != p.Currency
		if d.Amount == 0 || inOtherCurrency {
			return 0 // its part of the payment cannot be told, so it counts as all
		}
		gone.Add(gone, fraction(d.Amount, cmp.Or(p.Amount, p.Refunded.Of)))
	}
	if gone.Cmp(big.NewRat(1, 1)) >= 0 {
		return 0
	}
	gone.Mul(gone, big.NewRat(p.Credits, 1))
	return p.Credits - new(big.Int).Quo(gone.Num(), gone.Denom()).Int64()
}

// fraction returns part over whole, kept within 0 and 1.
func fraction(part, whole int64) *big.Rat { return big.NewRat(max(part, 0), max(whole, part, 1)) }

// Balance adds the steps that bring the payment's grants to its worth. The first is the whole purchase.
func (p *Payment) Balance() {
	if p.Account == "" {
		return
	}
	if len(p.Steps) == 0 {
		p.Steps = []int64{p.Credits}
	}
	due := p.Worth()
	for _, step := range p.Steps {
		due -= step
	}
	if due != 0 {
		p.Steps = append(p.Steps, due)
	}
}

// Grant returns the grant of a step. The first step's has the payment's own ID, as should a grant that an
// operator makes for the payment.
func (p *Payment) Grant(id string, step int) ledger.Grant {
	g := ledger.Grant{Account: p.Account, ID: fmt.Sprint(id, ":", step), Amount: p.Steps[step]}
	g.Source, g.ExpiresAt = ledger.ByStripe, p.ExpiresAt
	if step > 0 {
		g.Corrects = id
	}
	switch {
	case step == 0:
		g.ID = id
		g.Note = "Bought through Stripe"
	case g.Amount < 0:
		g.Note = "Taken back, since the payment was refunded or is disputed"
	default:
		g.Note = "Given back, since a dispute was closed or a refund failed"
	}
	return g
}

// Adopt takes the amounts of the steps from the account's grants, where it has them.
func (p *Payment) Adopt(id string, made []ledger.Grant) {
	for step := range p.Steps {
		grantID := p.Grant(id, step).ID
		if i := slices.IndexFunc(made, func(g ledger.Grant) bool { return g.ID == grantID }); i >= 0 {
			p.Steps[step] = made[i].Amount
		}
	}
}
