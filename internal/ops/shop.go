package ops

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

type shopStore = stripe.ShopStore

var errNoStripe = refuse(Conflict,
	"The config has no key for Stripe's API. Add it to the tollgate option: stripe { api_key <secret> }")

// Sells reports whether the config has a key for Stripe's API.
func (s *Service) Sells() bool { return s.node.Stripe.Client != nil }

// StripeURL returns where Stripe's API is, or "" if nothing is sold.
func (s *Service) StripeURL() string { return valueOf(s.node.Stripe.Client).URL }

// StripePage is where to send a customer.
type StripePage struct {
	URL string `json:"url"`
}

// Checkout is what is to be sold: a plan or a pack.
type Checkout struct {
	Plan string `json:"plan,omitempty"`
	Pack string `json:"pack,omitempty"`
	// One of the plan's prices, such as its yearly price. Default: its first.
	Price string `json:"price,omitempty"`
	// Sell a pack on a page that shows nothing of the account's customer.
	Guest      bool   `json:"guest,omitempty"`
	SuccessURL string `json:"success_url"`
	CancelURL  string `json:"cancel_url,omitempty"`
}

// leastAccess returns who may buy it. A plan can list a price only for those who still have
// that price, so a customer chooses none.
func (c Checkout) leastAccess() Access {
	switch {
	case c.Price != "":
		return Operator
	case c.Plan != "":
		return Owner
	default:
		return KeyHolder
	}
}

// CreateCheckoutInput is the input of CreateCheckout.
type CreateCheckoutInput struct {
	Account  string `path:"id"`
	Checkout `body:"json"`
}

// CreateCheckout makes a page in Stripe on which an account can buy a plan or a pack.
func (s *Service) CreateCheckout(ctx context.Context, actor Actor, in CreateCheckoutInput) (StripePage, error) {
	in.Guest = in.Guest || actor.Access == KeyHolder // who must not see the customer's saved cards
	order, orderErr := s.order(in)
	if err := cmp.Or(actor.requireOn(in.Account, in.leastAccess()), orderErr); err != nil {
		return StripePage{}, err
	}
	details := map[string]string{"price": order.Price} // a URL can hold a secret
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: cmp.Or(in.Plan, in.Pack), details: details})
	return s.visitShop(ctx, actor, in.Account, func(ctx context.Context, shop *stripe.Shop) (string, error) {
		return shop.Checkout(ctx, order)
	})
}

func (s *Service) order(in CreateCheckoutInput) (stripe.Order, error) {
	o := stripe.Order{
		Account:    in.Account,
		Plan:       s.Plans.ByName[in.Plan],
		Pack:       s.Plans.Packs[in.Pack],
		SuccessURL: in.SuccessURL,
		CancelURL:  in.CancelURL,
		Guest:      in.Guest,
	}
	var prices []string
	switch {
	case (in.Plan == "") == (in.Pack == ""):
		return o, Invalidf("give a plan or a pack, and not both")
	case in.Pack != "" && o.Pack.Price == "":
		return o, Invalidf("the config declares no pack named %q", in.Pack)
	case in.Pack != "":
		prices = []string{o.Pack.Price}
	case in.Guest:
		return o, Invalidf("only a pack can be sold to a guest")
	case o.Plan == nil:
		return o, Invalidf("the config declares no plan named %q", in.Plan)
	case len(o.Plan.Prices) == 0:
		return o, Invalidf("the plan %s has no stripe_price, so it is not for sale", o.Plan.Name)
	default:
		prices = o.Plan.Prices
	}
	o.Price = cmp.Or(in.Price, prices[0])
	if !slices.Contains(prices, o.Price) || o.Plan != nil && !s.Plans.NamesPrice(o.Price) {
		return o, Invalidf("price must be a stripe_price of what is sold, and of no other plan")
	}
	return o, check(checkURL("success_url", in.SuccessURL),
		checkURL("cancel_url", cmp.Or(in.CancelURL, "https://none")))
}

func checkURL(name, text string) error {
	const maxBytes = 5000 // which is Stripe's
	if _, ok := netaddr.ParseWebURL(text); !ok || len(text) > maxBytes {
		return fmt.Errorf("%s must be a URL that starts with https:// or http://", name)
	}
	return nil
}

// BillingPortal is a visit to Stripe's billing portal.
type BillingPortal struct {
	ReturnURL string `json:"return_url"`
}

// OpenBillingPortalInput is the input of OpenBillingPortal.
type OpenBillingPortalInput struct {
	Account       string `path:"id"`
	BillingPortal `body:"json"`
}

// OpenBillingPortal makes a page in Stripe for an account's cards, invoices and subscription.
func (s *Service) OpenBillingPortal(ctx context.Context, actor Actor, in OpenBillingPortalInput) (StripePage, error) {
	if err := cmp.Or(actor.requireOn(in.Account, Owner), check(checkURL("return_url", in.ReturnURL))); err != nil {
		return StripePage{}, err
	}
	ctx = s.audited(ctx, actor, in, change{account: in.Account})
	return s.visitShop(ctx, actor, in.Account, func(ctx context.Context, shop *stripe.Shop) (string, error) {
		return shop.BillingPortal(ctx, in.Account, in.ReturnURL)
	})
}

// visitShop runs makePage, unless the account could not use what it buys, or the customer has asked too often.
func (s *Service) visitShop(
	ctx context.Context, actor Actor, account string, makePage func(context.Context, *stripe.Shop) (string, error),
) (StripePage, error) {
	if !s.Sells() {
		return StripePage{}, errNoStripe
	}
	if actor.isCustomer() {
		place := stripeCalls.For(account)
		defer place.Free()
		if err := s.admitToStripe(ctx, actor, &place); err != nil {
			return StripePage{}, err
		}
	}
	ctx, acct, err := s.pinAccount(ctx, account)
	if err != nil || acct.Inactive {
		return StripePage{}, cmp.Or(err, errInactive)
	}
	if err := s.checkRoom(ctx, account); err != nil {
		return StripePage{}, err
	}
	url, err := makePage(ctx, &stripe.Shop{Store: s.shop, Client: s.node.Stripe.Client, Warn: s.node.Stripe.Warn})
	return StripePage{URL: url}, explain(err)
}

// Sync says where a sync starts, and what it may do.
type Sync struct {
	// The next of the answer before.
	Cursor string `json:"cursor,omitempty"`
	// Make an account for each subscriber who has none.
	CreateAccounts bool `json:"create_accounts,omitempty"`
}

// SyncStripeInput is the input of SyncStripe.
type SyncStripeInput struct {
	Sync `body:"json"`
}

// SyncStripe reads Stripe, and mends what was missed.
func (s *Service) SyncStripe(ctx context.Context, actor Actor, in SyncStripeInput) (stripe.Synced, error) {
	if err := actor.Require(Operator); err != nil || !s.Sells() {
		return stripe.Synced{}, cmp.Or(err, errNoStripe)
	}
	ctx = longwork.Context(ctx)
	if in.Cursor == "" {
		if err := s.auditAhead(ctx, actor, in, change{details: in.Sync}); err != nil {
			return stripe.Synced{}, err
		}
	}
	synced, err := s.node.Stripe.Sync(ctx, in.Cursor, in.CreateAccounts)
	return synced, explain(err)
}
