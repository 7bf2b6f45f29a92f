package tollgate

import (
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func init() {
	httpcaddyfile.RegisterGlobalOption(appID, parseGlobalOption)

	// Directives with the same anchor keep the order in which they stand here.
	// Those that read responses go inside encode, and ahead of handle and route,
	// so that they run wherever the proxy is.
	for _, directive := range []struct {
		name, before string
		parse        httpcaddyfile.UnmarshalFunc
	}{
		{"api_guard", "request_header", parseHandler[Guard]},
		{"api_stripe_webhook", "request_header", answering(parseHandler[StripeWebhook])},
		{"api_auth", "request_header", parseHandler[Auth]},
		{"api_require", "request_header", parseHandler[Require]},
		{"api_scraper_guard", "request_header", parseHandler[ScraperGuard]},
		{"api_limit", "request_header", parseRateLimit},
		{"api_admin", "request_header", parseAdmin},
		{"api_usage", "request_header", answering(parseHandler[Usage])},
		{"api_billing", "request_header", parseHandler[Billing]},
		{"api_idempotency", "invoke", parseHandler[Idempotency]},
		{"api_meter", "invoke", parseHandler[Meter]},
	} {
		httpcaddyfile.RegisterDirective(directive.name, directive.parse)
		httpcaddyfile.RegisterDirectiveOrder(directive.name, httpcaddyfile.Before, directive.before)
	}
}

// directive is a handler that a Caddyfile can declare.
type directive interface {
	caddyhttp.MiddlewareHandler
	caddyfile.Unmarshaler
}

func parseHandler[T any, P interface {
	*T
	directive
}](h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	return parseRoute(h, P(new(T)), func() {})
}

// answering makes a directive that answers requests itself need a matcher, so that
// it does not take a whole site by accident.
func answering(parse httpcaddyfile.UnmarshalFunc) httpcaddyfile.UnmarshalFunc {
	return func(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
		if h.Next(); h.CountRemainingArgs() == 0 {
			return nil, h.Err("needs a matcher, such as a path, or * for every request")
		}
		h.Reset()
		return parse(h)
	}
}

// parseRoute parses a directive's matcher and the rest of it, and calls finish
// before the handler is turned into JSON.
func parseRoute(h httpcaddyfile.Helper, handler directive, finish func()) ([]httpcaddyfile.ConfigValue, error) {
	h.Next()
	matchers, err := h.ExtractMatcherSet()
	if err != nil {
		return nil, err
	}
	if err := handler.UnmarshalCaddyfile(h.Dispenser); err != nil {
		return nil, err
	}
	finish()
	return h.NewRoute(matchers, handler), nil
}

func parseGlobalOption(d *caddyfile.Dispenser, earlier any) (any, error) {
	app := new(App)
	if earlier != nil {
		d.Next()
		return nil, d.Err("the tollgate option is given twice: merge the two")
	}
	if err := app.UnmarshalCaddyfile(d); err != nil {
		return nil, err
	}
	return httpcaddyfile.App{Name: appID, Value: caddyconfig.JSON(app, nil)}, nil
}

// UnmarshalCaddyfile parses the global option:
//
//	tollgate {
//		store embedded|redis ...
//		errors problem|flat|stripe|caddy
//		default_scopes secret|publishable [<scope>...]
//		key <account> <secret>|sha256:<hex> {
//			scopes      <scope>...
//			type        secret|publishable
//			environment live|sandbox
//		}
//		plan <name> {
//			limit <n> <window>
//			quota <n> day|month
//			postpaid
//		}
//		events webhook|kafka ...
//		shadow
//	}
func (a *App) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, a.compile, options{
		"store": once(func(d *caddyfile.Dispenser) error {
			a.Store = new(StoreConfig)
			return a.Store.unmarshalCaddyfile(d)
		}),
		"errors":         text(&a.Errors),
		"default_scopes": a.parseDefaultScopes,
		"key":            a.parseKey,
		"plan":           a.parsePlan,
		"events":         a.parseSink,
		"shadow":         flag(&a.Shadow),
	})
}

func (a *App) parseDefaultScopes(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return errors.New("want secret or publishable, and then scopes")
	}
	return declare(&a.DefaultScopes, d.Val(), append([]string{}, d.RemainingArgs()...))
}

func (a *App) parseKey(d *caddyfile.Dispenser) error {
	var key KeyConfig
	if !d.Args(&key.Account, &key.Secret) {
		return errors.New("want an account and a secret")
	}
	err := parseBlock(d, func() error { return withKeyDefaults(key.key()).Validate() }, options{
		"scopes":      list(&key.Scopes),
		"type":        text(&key.Type),
		"environment": text(&key.Environment),
	})
	a.Keys = append(a.Keys, key)
	return err
}

func (a *App) parsePlan(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return errors.New("needs a name")
	}
	var plan PlanConfig
	name := d.Val()
	check := func() error {
		_, err := plan.compile(name)
		return err
	}
	if err := parseBlock(d, check, options{"limit": limitOption(&plan.Limits), "quota": once(plan.parseQuota), "postpaid": flag(&plan.Postpaid)}); err != nil {
		return err
	}
	return declare(&a.Plans, name, plan)
}

func (p *PlanConfig) parseQuota(d *caddyfile.Dispenser) (err error) {
	var amount string
	p.Quota = new(QuotaConfig)
	if !d.Args(&amount, &p.Quota.Per) {
		return errors.New("want an amount, and day or month")
	}
	p.Quota.Amount, err = parseCount(amount)
	return err
}

// declare adds something under a name that must be new.
func declare[V any](m *map[string]V, name string, v V) error {
	if _, taken := (*m)[name]; taken {
		return fmt.Errorf("%s is given twice", name)
	}
	if *m == nil {
		*m = make(map[string]V)
	}
	(*m)[name] = v
	return nil
}

var _ caddyfile.Unmarshaler = (*App)(nil)
