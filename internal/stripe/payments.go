package stripe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// maxRebalances bounds how often a payment's grants are worked out again, because the ledger has other
// grants under their IDs.
const maxRebalances = 10

type checkoutSession struct {
	owned
	URL           string            `json:"url"`
	Created       timestamp         `json:"created"`
	Mode          string            `json:"mode"`
	PaymentStatus string            `json:"payment_status"`
	PaymentIntent reference         `json:"payment_intent"`
	Amount        int64             `json:"amount_total"`
	Currency      string            `json:"currency"`
	Metadata      map[string]string `json:"metadata"`
}

// reversal is a charge with refunds, a refund or a dispute.
type reversal struct {
	ID            string    `json:"id"`
	PaymentIntent reference `json:"payment_intent"`
	Status        string    `json:"status"`
	Amount        int64     `json:"amount"`
	Captured      int64     `json:"amount_captured"`
	Refunded      int64     `json:"amount_refunded"`
	Currency      string    `json:"currency"`
}

var (
	errNotPaid = &Skipped{Reason: "the checkout is not paid; it grants its credits once it is"}
	errErased  = &Skipped{
		Reason: "the checkout's account has been erased since",
		Warning: "a checkout was paid for an account that has been erased; " +
			"the log has its event, so that you can refund it",
	}
)

func notGranted(cause error) error {
	return &Skipped{
		Reason:  "no credits were granted: " + cause.Error(),
		Warning: "a paid checkout has granted no credits; the log has its event, and says why",
	}
}

// applyCheckout trusts only the session's metadata, since a buyer can edit its client_reference_id.
func (m *Mirror) applyCheckout(ctx context.Context, e *Event) (changed bool, err error) {
	s, err := objectOf[checkoutSession](e, nil)
	if err != nil {
		return false, err
	}
	account, credits := s.Metadata[accountMetadata], s.Metadata[creditsMetadata]
	// Whoever has a payment link can pay for a pack, so that does not make the payer the account's customer.
	subscribes := s.Mode == "subscription" && account != "" && len(s.owners()) > 0
	if !subscribes && credits == "" {
		return false, errIrrelevant
	}
	id := cmp.Or(string(s.PaymentIntent), s.ID)
	err = errors.Join(s.validate(), valid.ID("payment_intent", id), valid.ID(accountMetadata, account))
	if err != nil {
		return false, notGranted(err)
	}
	if erased, err := m.erasedSince(ctx, account, cmp.Or(s.Created, e.Created).time()); erased || err != nil {
		return false, cmp.Or(err, m.forgetPayment(ctx, id, e))
	}
	if credits != "" {
		changed, err = m.applyPurchase(ctx, e, id, s)
	}
	if subscribes {
		err = cmp.Or(m.linkSubscriber(ctx, account, s.owners()), err)
	}
	return changed, err
}

// linkSubscriber is for a payment link, which makes a customer of its own.
func (m *Mirror) linkSubscriber(ctx context.Context, id string, owners []string) error {
	if _, err := m.link(ctx, id, owners[0]); err != nil {
		return err
	}
	account, err := m.Store.Account(ctx, id)
	if err != nil {
		return err
	}
	if slices.Contains(owners, account.StripeCustomer) || slices.Contains(owners, account.Sale.FormerCustomer) {
		return nil
	}
	return &Skipped{
		Reason: fmt.Sprintf("the subscription is of the customer %s, and the account has %s",
			owners[0], account.StripeCustomer),
		Warning: "a subscription was bought for an account that has another Stripe customer, " +
			"and so gives it no plan; the log has its event",
	}
}

func (m *Mirror) applyPurchase(ctx context.Context, e *Event, id string, s *checkoutSession) (changed bool, err error) {
	if s.PaymentStatus != "paid" {
		return false, errNotPaid
	}
	credits, err := strconv.ParseInt(strings.TrimSpace(s.Metadata[creditsMetadata]), 10, 64)
	if err != nil || credits < 1 || credits > ledger.MaxQuota {
		return false, notGranted(fmt.Errorf("%s is %.40q, and must be a whole number above zero, with no separator",
			creditsMetadata, s.Metadata[creditsMetadata]))
	}
	purchase := billing.Purchase{
		Account: s.Metadata[accountMetadata], Credits: credits, Amount: s.Amount, Currency: s.Currency,
	}
	if text := strings.TrimSpace(s.Metadata[expiresMetadata]); text != "" {
		seconds, err := strconv.ParseUint(text, 10, 32)
		if err != nil || seconds == 0 {
			return false, notGranted(fmt.Errorf("%s is %.40q, and must be a whole number of seconds above zero",
				expiresMetadata, text))
		}
		// The time runs from when the credits can be used, however late the event is.
		purchase.ExpiresAt = time.Now().UTC().Truncate(time.Millisecond).Add(time.Duration(seconds) * time.Second)
	}
	return m.updatePayment(ctx, e, id, func(p *billing.Payment) { p.NotePurchase(purchase) })
}

// forgetPayment deals with a checkout whose account has been erased. It always fails.
func (m *Mirror) forgetPayment(ctx context.Context, id string, e *Event) error {
	var known bool
	_, err := m.Store.UpdatePayment(ctx, id, func(p *billing.Payment) {
		known = p.Erased || p.Account != ""
		*p = billing.Payment{Erased: true, AsOf: p.AsOf}
		p.NoteEvent(e.Created.time())
	})
	if known {
		return cmp.Or[error](err, errIrrelevant)
	}
	return cmp.Or[error](err, errErased)
}

func (m *Mirror) applyRefund(ctx context.Context, e *Event) (bool, error) {
	return m.applyReversal(ctx, e, func(p *billing.Payment, r *reversal) {
		p.NoteRefunded(billing.Refunded{Amount: r.Refunded, Of: cmp.Or(r.Captured, r.Amount), At: e.Created.time()})
	})
}

func (m *Mirror) applyFailedRefund(ctx context.Context, e *Event) (bool, error) {
	if r, err := objectOf[reversal](e, nil); err != nil || r.Status != "failed" && r.Status != "canceled" {
		return false, cmp.Or[error](err, errIrrelevant)
	}
	return m.applyReversal(ctx, e, func(p *billing.Payment, r *reversal) {
		p.NoteFailedRefund(r.ID, billing.FailedRefund{Amount: r.Amount, At: e.Created.time()})
	})
}

func (m *Mirror) applyDispute(ctx context.Context, e *Event) (bool, error) {
	return m.applyReversal(ctx, e, func(p *billing.Payment, r *reversal) {
		p.NoteDispute(r.ID, billing.Dispute{
			Status: r.Status, Amount: r.Amount, Currency: r.Currency, At: e.Created.time(),
		})
	})
}

// applyReversal records a refund or a dispute even for a payment that is not known, whose checkout's event
// may be yet to come.
func (m *Mirror) applyReversal(ctx context.Context, e *Event, note func(*billing.Payment, *reversal)) (bool, error) {
	r, err := objectOf[reversal](e, nil)
	if err != nil || r.PaymentIntent == "" {
		return false, cmp.Or[error](err, errIrrelevant)
	}
	if err := errors.Join(valid.ID("payment_intent", string(r.PaymentIntent)), valid.Text("id", r.ID)); err != nil {
		return false, unreadable(err)
	}
	return m.updatePayment(ctx, e, string(r.PaymentIntent), func(p *billing.Payment) { note(p, r) })
}

// updatePayment changes a payment, and then makes all of its grants, since an earlier try may have left some out.
func (m *Mirror) updatePayment(
	ctx context.Context, e *Event, id string, change func(*billing.Payment),
) (changed bool, err error) {
	for range maxRebalances {
		p, err := m.Store.UpdatePayment(ctx, id, func(p *billing.Payment) {
			steps := len(p.Steps)
			p.NoteEvent(e.Created.time())
			change(p)
			p.Balance()
			changed = changed || len(p.Steps) > steps
		})
		for step := 0; step < len(p.Steps) && err == nil; step++ {
			err = m.grant(ctx, p.Grant(id, step))
		}
		switch {
		case errors.Is(err, ledger.ErrOverCap):
			return changed, notGranted(err)
		case !errors.Is(err, ledger.ErrGrantDiffers):
			return changed, err
		}
		// An operator has used the ID, or a backup has a later ledger than payment. The ledger is what has happened.
		made, err := m.Store.Grants(ctx, p.Account)
		if err != nil {
			return changed, err
		}
		change = func(p *billing.Payment) { p.Adopt(id, made) }
	}
	return changed, notGranted(ledger.ErrGrantDiffers)
}

// grant makes a payment's grant. What has been paid for is not refused, so past the bound on an account's grants
// that expire, it never does.
func (m *Mirror) grant(ctx context.Context, g ledger.Grant) error {
	if g.Corrects != "" && g.Amount > 0 && g.ExpiresAt.IsZero() {
		// An operator may have made the payment's grant, with an expiry that the payment does not know of.
		made, err := m.Store.Grants(ctx, g.Account)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(made, func(other ledger.Grant) bool { return other.ID == g.Corrects }); i >= 0 {
			g.ExpiresAt = made[i].ExpiresAt
		}
	}
	_, err := m.Plans.Grant(ctx, m.Store, g)
	if errors.Is(err, ledger.ErrTooManyLots) {
		m.Warn("a pack was granted with no expiry, since its account has credits left of too many grants that expire")
		g.ExpiresAt = time.Time{}
		_, err = m.Plans.Grant(ctx, m.Store, g)
	}
	return err
}
