package stripe

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
)

const (
	// sellFor bounds all the calls of one checkout.
	sellFor = 40 * time.Second
	// maxOpenCheckouts bounds the checkouts of one account that have yet to be expired.
	maxOpenCheckouts = 100
)

// Refusals of a Shop.
var (
	ErrSubscribes = errors.New("the account has a subscription already, which it can change in the billing portal")
	ErrOnlyUsage  = errors.New("that price is for usage alone, and would give the plan away")
	ErrBusy       = errors.New("the account has too many checkouts under way; try again")
)

// ShopStore is what a Shop needs of a store.
type ShopStore interface {
	UpdateAccount(ctx context.Context, id string, change func(*account.Account) error) (account.Account, error)
	StripeCustomer(ctx context.Context, id string) (billing.Customer, error)
	RecordAudit(ctx context.Context) error
}

// Shop sends customers to Stripe's pages. If a call's context has an entry of
// the audit, the entry is written before a page is made.
type Shop struct {
	Store  ShopStore
	Client *Client
	// Warn tells the operator of a doubt about the config.
	Warn func(text string)
}

// Order is what an account is to buy: a plan, or else a pack.
type Order struct {
	Account string
	Plan    *plan.Plan
	Pack    plan.Pack
	// Price is the price of the plan or the pack that is sold.
	Price                 string
	SuccessURL, CancelURL string
	// Guest leaves the customer, with its address and its cards, out of the page of a pack.
	Guest bool
}

// Checkout returns the URL of a page on which the order can be paid for.
func (s *Shop) Checkout(ctx context.Context, o Order) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, sellFor)
	defer cancel()
	params, err := s.lineItems(ctx, o)
	if err != nil {
		return "", err
	}
	var customer string
	var isNew bool
	if !o.Guest {
		customer, isNew, err = s.customerOf(ctx, o.Account)
		params.Set(ownerParameter(customer), customer)
	}
	if err == nil && o.Plan != nil && !isNew {
		err = s.refuseSubscriber(ctx, customer)
	}
	if err == nil {
		err = s.audit(ctx)
	}
	if err != nil {
		return "", err
	}
	params.Set("success_url", o.SuccessURL)
	if o.CancelURL != "" {
		params.Set("cancel_url", o.CancelURL)
	}
	var session checkoutSession
	if err := s.Client.post(ctx, "/v1/checkout/sessions", params, rand.Text(), &session); err != nil {
		return "", err
	}
	if o.Plan != nil {
		if err := s.supersede(ctx, o.Account, customer, session.ID); err != nil {
			return "", err
		}
	}
	return session.URL, nil
}

func (s *Shop) audit(ctx context.Context) error {
	if audit.Due(ctx) == nil {
		return nil
	}
	return s.Store.RecordAudit(ctx)
}

// lineItems returns the parameters that say what is sold.
func (s *Shop) lineItems(ctx context.Context, o Order) (url.Values, error) {
	sold, err := s.Client.price(ctx, o.Price)
	if err != nil {
		return nil, err
	}
	if sold.metered() && o.Plan != nil && o.Price != o.Plan.Prices[0] {
		return nil, ErrOnlyUsage
	}
	params := url.Values{"line_items[0][price]": {sold.ID}, "metadata[" + accountMetadata + "]": {o.Account}}
	if !sold.metered() {
		params.Set("line_items[0][quantity]", "1")
	}
	if o.Plan == nil {
		params.Set("mode", "payment")
		params.Set("metadata["+creditsMetadata+"]", strconv.FormatInt(o.Pack.Credits, 10))
		if o.Pack.Expires > 0 {
			params.Set("metadata["+expiresMetadata+"]", strconv.FormatInt(int64(o.Pack.Expires/time.Second), 10))
		}
		return params, nil
	}
	params.Set("mode", "subscription")
	params.Set("subscription_data[metadata]["+accountMetadata+"]", o.Account)
	if !o.Plan.Terms.Postpaid || sold.metered() {
		return params, nil
	}
	// Stripe bills a meter's usage only to those who subscribe to a price for it.
	usagePrice, err := s.usagePrice(ctx, o, sold)
	if usagePrice != "" {
		params.Set("line_items[1][price]", usagePrice)
	}
	return params, err
}

// usagePrice returns the ID of the plan's metered price that can be on one subscription with the sold price, or "".
func (s *Shop) usagePrice(ctx context.Context, o Order, sold price) (string, error) {
	for _, name := range o.Plan.Prices {
		if name == o.Price {
			continue
		}
		p, err := s.Client.price(ctx, name)
		sameInterval := p.Recurring.Interval == sold.Recurring.Interval && p.Recurring.Count == sold.Recurring.Count
		switch {
		case hasStatus(err, http.StatusNotFound): // the plan lists the price for those who still have it
		case err != nil:
			return "", err
		case p.metered() && p.Currency == sold.Currency && sameInterval:
			return p.ID, nil
		}
	}
	if o.Plan.Terms.Reported {
		s.Warn(fmt.Sprintf("the plan %s is being sold at the price %s with no price for its usage, which Stripe will "+
			"therefore not bill; add to its stripe_price a metered one with the same currency and interval",
			o.Plan.Name, o.Price))
	}
	return "", nil
}

// price finds a price by its ID or its lookup key. It first tries whichever the name looks like.
func (c *Client) price(ctx context.Context, name string) (p price, err error) {
	byID := func() error {
		_, err := c.get(ctx, "/v1/prices/"+url.PathEscape(name), nil, &p)
		return err
	}
	missing := &Error{
		Status:  http.StatusNotFound,
		Message: fmt.Sprintf("no price has the ID or the lookup key %q", name),
	}
	byKey := func() error {
		var found page[price]
		_, err := c.get(ctx, "/v1/prices", url.Values{"lookup_keys[]": {name}}, &found)
		if err != nil || len(found.Data) == 0 {
			return cmp.Or[error](err, missing)
		}
		p = found.Data[0]
		return nil
	}
	ways := []func() error{byKey, byID}
	if strings.HasPrefix(name, "price_") {
		slices.Reverse(ways)
	}
	for _, find := range ways {
		if err := find(); !hasStatus(err, http.StatusNotFound) {
			return p, err
		}
	}
	return p, missing
}

// customerOf returns an account's customer, which it creates and links if there is none. All who
// do that at once, on any node, send the idempotency key that the first has stored, and so get one customer.
func (s *Shop) customerOf(ctx context.Context, id string) (customer string, isNew bool, err error) {
	acct, err := s.Store.UpdateAccount(ctx, id, func(a *account.Account) error {
		if a.StripeCustomer == "" && a.Sale.CustomerKey == "" {
			a.Sale.CustomerKey = rand.Text()
		}
		return nil
	})
	if err != nil || acct.StripeCustomer != "" {
		return acct.StripeCustomer, false, err
	}
	var made owned
	key := acct.Sale.CustomerKey
	params := url.Values{"description": {id}, "metadata[" + accountMetadata + "]": {id}}
	madeErr := s.Client.post(ctx, "/v1/customers", params, key, &made)
	if madeErr == nil {
		madeErr = made.validate()
	} else if e, ok := errors.AsType[*Error](madeErr); ok && e.header.Get("Idempotent-Replayed") != "true" {
		return "", false, madeErr
	}
	acct, err = s.Store.UpdateAccount(ctx, id, func(a *account.Account) error {
		switch {
		case a.CreatedAt.IsZero():
			return erasure.ErrPending
		case a.Sale.CustomerKey != key: // another call has linked a customer
		case madeErr != nil: // which Stripe would repeat for a day
			a.Sale.CustomerKey = ""
		default:
			a.StripeCustomer = made.ID
		}
		return nil
	})
	if err == nil && acct.StripeCustomer == "" {
		err = cmp.Or(madeErr, ErrBusy)
	}
	return acct.StripeCustomer, acct.StripeCustomer == made.ID, err
}

// refuseSubscriber asks Stripe too, since a new subscription's event may be on its way.
func (s *Shop) refuseSubscriber(ctx context.Context, customer string) error {
	if known, err := s.Store.StripeCustomer(ctx, customer); err != nil || known.Subscribes() {
		return cmp.Or(err, ErrSubscribes)
	}
	var listed page[subscription]
	params := url.Values{ownerParameter(customer): {customer}, "limit": {"100"}}
	if _, err := s.Client.get(ctx, "/v1/subscriptions", params, &listed); err != nil {
		return err
	}
	running := func(sub subscription) bool { return !sub.Status.Ended() && slices.Contains(sub.owners(), customer) }
	if slices.ContainsFunc(listed.Data, running) {
		return ErrSubscribes
	}
	return nil
}

// supersede makes a new session the only one on which the account can subscribe. Its URL is given
// out only after that, so a session that fails here is never paid.
func (s *Shop) supersede(ctx context.Context, id, customer, session string) error {
	var earlier []string
	_, err := s.Store.UpdateAccount(ctx, id, func(a *account.Account) error {
		if a.CreatedAt.IsZero() {
			return erasure.ErrPending
		}
		earlier = slices.Clone(a.Sale.Checkouts)
		if len(earlier) < maxOpenCheckouts {
			a.Sale.Checkouts = append(a.Sale.Checkouts, session)
		}
		return nil
	})
	if err != nil || len(earlier) == 0 {
		return err
	}
	for _, old := range earlier {
		err := s.Client.post(ctx, "/v1/checkout/sessions/"+url.PathEscape(old)+"/expire", nil, rand.Text(), new(owned))
		if err != nil && !hasStatus(err, http.StatusBadRequest, http.StatusNotFound) { // or it is no longer open
			return err
		}
	}
	if err := s.refuseSubscriber(ctx, customer); err != nil { // an earlier session may just have been paid
		return err
	}
	_, err = s.Store.UpdateAccount(ctx, id, func(a *account.Account) error {
		if a.CreatedAt.IsZero() {
			return erasure.ErrPending
		}
		a.Sale.Checkouts = slices.DeleteFunc(a.Sale.Checkouts, func(session string) bool {
			return slices.Contains(earlier, session)
		})
		return nil
	})
	if len(earlier) >= maxOpenCheckouts {
		return cmp.Or(err, ErrBusy)
	}
	return err
}

// BillingPortal returns the URL of Stripe's page for an account's cards, invoices and subscription.
func (s *Shop) BillingPortal(ctx context.Context, account, returnURL string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, sellFor)
	defer cancel()
	customer, _, err := s.customerOf(ctx, account)
	if err == nil {
		err = s.audit(ctx)
	}
	if err != nil {
		return "", err
	}
	var session struct{ URL string }
	params := url.Values{ownerParameter(customer): {customer}, "return_url": {returnURL}}
	err = s.Client.post(ctx, "/v1/billing_portal/sessions", params, rand.Text(), &session)
	return session.URL, err
}
