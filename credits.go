package tollgate

import (
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// CreditConfig is what one credit is worth. The ledger stays in whole credits.
type CreditConfig struct {
	// A decimal, such as `"0.001"`.
	Amount string `json:"amount"`

	// A code of three letters, such as `USD`.
	Currency string `json:"currency"`
}

// compile takes nil for credits that are shown as plain numbers.
func (c *CreditConfig) compile() (*money.Credit, error) {
	if c == nil {
		return nil, nil
	}
	return money.NewCredit(c.Amount, c.Currency)
}

func (c *CreditConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if !d.Args(&c.Amount, &c.Currency) {
		return errors.New("want what one credit is worth, and a currency, such as: credit 0.001 USD")
	}
	return nil
}

// PackConfig is an amount of credits that an account can buy through Stripe.
type PackConfig struct {
	// From 1 to 1,000,000,000,000,000.
	Credits int64 `json:"credits"`

	// The ID or the lookup key of a one-time price in Stripe.
	StripePrice string `json:"stripe_price"`

	// How long after they are bought the credits expire, in whole seconds up to 100 years. Default: never.
	Expires caddy.Duration `json:"expires,omitempty"`
}

func (p PackConfig) compile(name string) (plan.Pack, error) {
	priceErr := stripe.ValidatePrice(p.StripePrice)
	if p.StripePrice == "" {
		priceErr = errors.New("needs a stripe_price")
	}
	creditsErr := caddyconf.Between("its credits", p.Credits, 1, ledger.MaxQuota)
	const longest = 36500 * 24 * time.Hour
	expires := time.Duration(p.Expires)
	var expiresErr error
	if expires < 0 || expires > longest || expires%time.Second != 0 {
		expiresErr = fmt.Errorf("expires must be whole seconds from 1s to 36500d, not %s", expires)
	}
	err := errors.Join(valid.ID("its name", name), creditsErr, priceErr, expiresErr)
	return plan.Pack{Credits: p.Credits, Price: p.StripePrice, Expires: expires}, err
}

// parsePack parses a pack of the global option:
//
//	pack <name> <credits> {
//		stripe_price <price>
//		expires      <duration>
//	}
func (a *App) parsePack(d *caddyfile.Dispenser) (err error) {
	var name, credits string
	if !d.Args(&name, &credits) {
		return errors.New("want a name and an amount of credits, such as: pack small 50000")
	}
	var pack PackConfig
	pack.Credits, err = caddyconf.ParseCount(credits)
	if err != nil {
		return err
	}
	options := caddyconf.Options{
		"stripe_price": caddyconf.Text(&pack.StripePrice),
		"expires":      caddyconf.Duration(&pack.Expires),
	}
	if err := caddyconf.Block(d, nil, options); err != nil {
		return err
	}
	return caddyconf.Declare(&a.Packs, name, pack)
}
