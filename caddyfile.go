package tollgate

import (
	"errors"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

func init() {
	httpcaddyfile.RegisterGlobalOption(appID, parseGlobalOption)

	// Directives with the same anchor keep the order in which they stand here.
	// The directives that read responses go inside encode, and ahead of handle and route,
	// so that they run wherever the proxy is.
	for _, directive := range []struct {
		handler handler
		before  string
		parse   httpcaddyfile.UnmarshalFunc
	}{
		{new(Guard), "request_header", caddyconf.Directive[Guard]},
		{new(StripeWebhook), "request_header", caddyconf.NeedMatcher(caddyconf.Directive[StripeWebhook])},
		{new(Console), "request_header", caddyconf.NeedMatcher(parseConsole)},
		{new(Portal), "request_header", caddyconf.NeedMatcher(parsePortal)},
		{new(Auth), "request_header", caddyconf.Directive[Auth]},
		{new(Require), "request_header", caddyconf.Directive[Require]},
		{new(ScraperGuard), "request_header", caddyconf.Directive[ScraperGuard]},
		{new(RateLimit), "request_header", parseRateLimit},
		{new(Admin), "request_header", parseAdmin},
		{new(Usage), "request_header", caddyconf.NeedMatcher(caddyconf.Directive[Usage])},
		{new(Billing), "request_header", caddyconf.Directive[Billing]},
		{new(Idempotency), "invoke", caddyconf.Directive[Idempotency]},
		{new(Meter), "invoke", caddyconf.Directive[Meter]},
	} {
		name := directive.handler.CaddyModule().ID.Name()
		caddy.RegisterModule(directive.handler)
		metrics.DecisionsOf(name) // so that a scrape has it from the start
		httpcaddyfile.RegisterDirective(name, directive.parse)
		httpcaddyfile.RegisterDirectiveOrder(name, httpcaddyfile.Before, directive.before)
	}
}

func parseGlobalOption(d *caddyfile.Dispenser, earlier any) (any, error) {
	if earlier != nil {
		d.Next()
		return nil, d.Err("the tollgate option is given twice: merge the two")
	}
	app := new(App)
	if err := app.UnmarshalCaddyfile(d); err != nil {
		return nil, err
	}
	return httpcaddyfile.App{Name: appID, Value: caddyconfig.JSON(app, nil)}, nil
}

// UnmarshalCaddyfile parses the global option:
//
//	tollgate {
//		store embedded|redis ...
//		errors problem|flat|stripe|openai|anthropic|caddy
//		default_scopes secret|publishable [<scope>...]
//		key <account> <secret>|sha256:<hex> { ... }
//		credit <amount> <currency>
//		plan <name> { ... }
//		pack <name> <credits> { ... }
//		stripe { ... }
//		events webhook|kafka ...
//		shadow
//		audit_retention <duration>
//	}
func (a *App) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, a.compile, caddyconf.Options{
		"store":           caddyconf.Nested(&a.Store, (*StoreConfig).unmarshalCaddyfile),
		"errors":          caddyconf.Text(&a.Errors),
		"default_scopes":  a.parseDefaultScopes,
		"key":             a.parseKey,
		"credit":          caddyconf.Nested(&a.Credit, (*CreditConfig).unmarshalCaddyfile),
		"plan":            a.parsePlan,
		"pack":            a.parsePack,
		"stripe":          caddyconf.Nested(&a.Stripe, (*StripeConfig).unmarshalCaddyfile),
		"events":          a.parseSink,
		"shadow":          caddyconf.Flag(&a.Shadow),
		"audit_retention": caddyconf.Duration(&a.AuditRetention),
	})
}

func (a *App) parseDefaultScopes(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return errors.New("want secret or publishable, and then scopes")
	}
	keyType := d.Val()
	scopes := append([]string{}, d.RemainingArgs()...) // so that no scopes are [] in JSON, and not null
	return caddyconf.Declare(&a.DefaultScopes, keyType, scopes)
}
