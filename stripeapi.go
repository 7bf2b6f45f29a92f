package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/node"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// StripeConfig is how Tollgate calls Stripe's API: for checkouts, for the billing portal, to
// report usage, and to ask what its events leave in doubt.
type StripeConfig struct {
	// A restricted key or a secret key. Accepts the placeholders `{env.*}` and `{file.*}`.
	APIKey string `json:"api_key"`

	// Where the API is. Default: `https://api.stripe.com`.
	APIURL string `json:"api_url,omitempty"`

	// The event name of the meter to which postpaid usage is reported. Default: it is not reported.
	Meter string `json:"meter,omitempty"`

	// How often it is reported, from 100ms to 1h. Default: 1m.
	ReportEvery caddy.Duration `json:"report_every,omitempty"`
}

// reports takes nil for no config.
func (c *StripeConfig) reports() bool { return c != nil && c.Meter != "" }

func (c *StripeConfig) reportEvery() time.Duration {
	return cmp.Or(time.Duration(c.ReportEvery), time.Minute)
}

func (c *StripeConfig) check() error {
	const maxMeterBytes = 100 // which is Stripe's
	errs := []error{
		caddyconf.Between("report_every", c.reportEvery(), 100*time.Millisecond, time.Hour),
		valid.Text("meter", c.Meter),
	}
	if strings.HasPrefix(c.Meter, "mtr_") || len(c.Meter) > maxMeterBytes {
		errs = append(errs, errors.New("meter is the meter's event name, of up to 100 characters, and not its ID"))
	}
	return errors.Join(errs...)
}

// loadStripe reads the API key.
func (a *App) loadStripe() error {
	c := a.Stripe
	if c == nil {
		return nil
	}
	if c.APIKey == "" {
		return errors.New("stripe: needs an api_key")
	}
	key, err := caddyconf.Secret(c.APIKey)
	if err := cmp.Or(err, stripe.ValidateKey(key)); err != nil {
		return fmt.Errorf("stripe: api_key: %w", err)
	}
	address, err := caddyconf.Secret(cmp.Or(c.APIURL, stripe.DefaultURL))
	u, ok := netaddr.ParseWebURL(address)
	if err != nil || !ok || u.User != nil || u.RawQuery != "" {
		return errors.Join(errors.New("stripe: api_url must be a URL such as "+stripe.DefaultURL), err)
	}
	a.stripe = &stripe.Client{URL: strings.TrimSuffix(strings.TrimSuffix(address, "/"), "/v1"), Key: key}
	if u.Scheme == "http" && !a.stripe.InTestMode() && !netaddr.IsLoopback(u.Hostname()) {
		a.warnings.Add("stripe's api_url is not https, so the api_key is sent in the clear")
	}
	if c.ReportEvery != 0 && c.Meter == "" {
		a.warnings.Add("stripe has report_every and no meter, so no usage is reported; add: meter <event name>")
	}
	return c.check()
}

func (a *App) mirror(n *node.Node) *stripe.Mirror {
	return &stripe.Mirror{
		Store:  n.Store,
		Plans:  a.settings.Plans,
		Client: a.stripe,
		Warn:   func(text string) { a.warnings.Add("%s", text) },
	}
}

// unmarshalCaddyfile parses a part of the global option:
//
//	stripe {
//		api_key      <secret>
//		api_url      <url>
//		meter        <event name>
//		report_every <duration>
//	}
func (c *StripeConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return caddyconf.Block(d, c.check, caddyconf.Options{
		"api_key":      caddyconf.Text(&c.APIKey),
		"api_url":      caddyconf.Text(&c.APIURL),
		"meter":        caddyconf.Text(&c.Meter),
		"report_every": caddyconf.Duration(&c.ReportEvery),
	})
}
