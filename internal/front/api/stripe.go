package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// Checkout is the body of a POST of a checkout.
type Checkout struct {
	Plan string `json:"plan,omitempty"`
	Pack string `json:"pack,omitempty"`
	// Price is one of the plan's, such as its yearly one. The default is its first.
	Price string `json:"price,omitempty"`
	// Guest sells a pack on a page that shows nothing of the account's customer.
	Guest      bool   `json:"guest,omitempty"`
	SuccessURL string `json:"success_url"`
	CancelURL  string `json:"cancel_url,omitempty"`
}

// BillingPortal is the body of a POST of a visit to Stripe's billing portal.
type BillingPortal struct {
	ReturnURL string `json:"return_url"`
}

// StripePage is where to send a customer.
type StripePage struct {
	URL string `json:"url"`
}

// Sync is the body of a POST of a sync.
type Sync struct {
	Cursor         string `json:"cursor,omitempty"`
	CreateAccounts bool   `json:"create_accounts,omitempty"`
}

var errInactive = conflict("This account is not active.")

var errNoStripe = conflict("The config has no key for Stripe's API. Add it to the tollgate option: stripe { api_key <secret> }")

func checkURL(name, text string) error {
	const maxBytes = 5000 // which is Stripe's
	if _, ok := netaddr.ParseWebURL(text); !ok || len(text) > maxBytes {
		return fmt.Errorf("%s must be a URL that starts with https:// or http://", name)
	}
	return nil
}

func (api *API) order(account string, c Checkout) (stripe.Order, error) {
	o := stripe.Order{Account: account, Plan: api.Plans.ByName[c.Plan], Pack: api.Plans.Packs[c.Pack], SuccessURL: c.SuccessURL, CancelURL: c.CancelURL, Guest: c.Guest}
	prices := []string{o.Pack.Price}
	switch {
	case (c.Plan == "") == (c.Pack == ""):
		return o, invalid("give a plan or a pack, and not both")
	case c.Pack != "" && o.Pack.Price == "":
		return o, invalid("the config declares no pack named %q", c.Pack)
	case c.Pack != "":
	case c.Guest:
		return o, invalid("only a pack can be sold to a guest")
	case o.Plan == nil:
		return o, invalid("the config declares no plan named %q", c.Plan)
	case len(o.Plan.Prices) == 0:
		return o, invalid("the plan %s has no stripe_price, so it is not for sale", o.Plan.Name)
	default:
		prices = o.Plan.Prices
	}
	if o.Price = cmp.Or(c.Price, prices[0]); !slices.Contains(prices, o.Price) || o.Plan != nil && !api.Plans.NamesPrice(o.Price) {
		return o, invalid("price must be a stripe_price of what is sold, and of no other plan")
	}
	return o, check(checkURL("success_url", c.SuccessURL), checkURL("cancel_url", cmp.Or(c.CancelURL, "https://none")))
}

// shopFor refuses an account that could not use what it buys.
func (api *API) shopFor(ctx context.Context, id string) (*stripe.Shop, error) {
	if api.Stripe.Client == nil {
		return nil, errNoStripe
	}
	account, err := api.account(ctx, id)
	if err == nil && account.Inactive {
		err = errInactive
	}
	if err == nil {
		err = api.checkRoom(ctx, id)
	}
	return &stripe.Shop{Store: api.Store, Client: api.Stripe.Client, Warn: api.Stripe.Warn}, err
}

func (api *API) checkout(r *http.Request) (StripePage, error) {
	id, err := accountID(r)
	body, bodyErr := decode[Checkout](r)
	order, orderErr := api.order(id, body)
	if err = cmp.Or(err, bodyErr, orderErr); err != nil {
		return StripePage{}, err
	}
	shop, err := api.shopFor(r.Context(), id)
	if err != nil {
		return StripePage{}, err
	}
	// A URL can hold a secret, so the audit has none.
	page, err := shop.Checkout(api.audited(r, id, cmp.Or(body.Plan, body.Pack), map[string]string{"price": order.Price}), order)
	switch {
	case errors.Is(err, stripe.ErrSubscribes):
		err = conflict("This account has a subscription already. It can change that in the billing portal.")
	case errors.Is(err, stripe.ErrOnlyUsage):
		err = check(err)
	case errors.Is(err, stripe.ErrBusy):
		err = conflict("%v", err)
	}
	return StripePage{page}, err
}

func (api *API) billingPortal(r *http.Request) (StripePage, error) {
	id, err := accountID(r)
	body, bodyErr := decode[BillingPortal](r)
	if err = cmp.Or(err, bodyErr, check(checkURL("return_url", body.ReturnURL))); err != nil {
		return StripePage{}, err
	}
	shop, err := api.shopFor(r.Context(), id)
	if err != nil {
		return StripePage{}, err
	}
	page, err := shop.BillingPortal(api.audited(r, id, "", nil), id, body.ReturnURL)
	return StripePage{page}, err
}

func (api *API) syncStripe(r *http.Request) (stripe.Synced, error) {
	body, err := decode[Sync](r)
	if err == nil && api.Stripe.Client == nil {
		err = errNoStripe
	}
	if err == nil && body.Cursor == "" {
		err = api.Store.RecordAudit(api.audited(r, "", "", body))
	}
	if err != nil {
		return stripe.Synced{}, err
	}
	synced, err := api.Stripe.Sync(r.Context(), body.Cursor, body.CreateAccounts)
	if errors.Is(err, stripe.ErrBadCursor) {
		err = check(err)
	}
	return synced, err
}
