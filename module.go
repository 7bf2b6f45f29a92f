// Package tollgate is a Caddy plugin that turns any upstream into a paid API. It
// knows who calls, limits them exactly, answers 402 when they owe money, and makes
// their retries safe.
//
// The types here are Caddy modules and their JSON config. The rules that they
// apply are under internal/.
package tollgate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/logs"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/sinks"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/node"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

func init() {
	caddy.RegisterModule(new(App))
	caddy.RegisterModule(adminEndpoint{})
	caddy.OnExit(func(context.Context) { node.CloseAll() })
}

const appID = "tollgate"

// App holds what Tollgate's handlers share: the store, the plans, and the keys
// that are kept in config. It need not be configured: every field has a default.
type App struct {
	// Where keys, accounts and records are kept. Default: the embedded store.
	Store *StoreConfig `json:"store,omitempty"`

	// The shape of a refusal's body: `problem` (RFC 9457), `flat`, `stripe`, `openai`, `anthropic`, or
	// `caddy` to hand over to the server's error routes. Default: `problem`.
	Errors string `json:"errors,omitempty"`

	// The scopes of a key that is made with none, by its type: `secret` or
	// `publishable`. Default: `*` for a secret key, and none for a publishable one.
	DefaultScopes map[string][]string `json:"default_scopes,omitempty"`

	// API keys that are kept here and not in the store. The admin API cannot change them.
	Keys []KeyConfig `json:"keys,omitempty"`

	// The plans, by name. An account that names none of them is on the one
	// named `default`, if there is one.
	Plans map[string]PlanConfig `json:"plans,omitempty"`

	// The packs of credits that are for sale, by name.
	Packs map[string]PackConfig `json:"packs,omitempty"`

	// What one credit is worth. With it, the pages, the CSV files and the refusals show money.
	Credit *CreditConfig `json:"credit,omitempty"`

	// How Stripe's API is called. Without it, Tollgate only takes Stripe's events.
	Stripe *StripeConfig `json:"stripe,omitempty"`

	// Where events are published. With no sink, none is written.
	Events []*SinkConfig `json:"events,omitempty"`

	// Start in shadow mode, in which the guards and limits only record what they would
	// do. The admin API can switch it at run time.
	Shadow bool `json:"shadow,omitempty"`

	// How long the record of each admin change is kept. Default: 400d.
	AuditRetention caddy.Duration `json:"audit_retention,omitempty"`

	ctx           caddy.Context
	node          node.Ref
	format        problem.Format
	defaultScopes auth.DefaultScopes
	keyring       auth.Keyring
	sinks         sinks.Set
	// stripe is nil if there is no API key.
	stripe *stripe.Client
	prices ops.PriceCache

	// The handlers add to these as they are provisioned.
	settings exchange.Settings
	warnings caddyconf.Warnings
	servers  []*caddyhttp.Server
	names    routes.Names
	rules    policy.Rules
	guards   []*abuse.Guard
	sites    []*site
	// keyedMethods are the methods that any api_idempotency covers.
	keyedMethods []string
	// grace is the shortest grace period of any api_billing.
	grace *time.Duration
	// billingURL is the first url of any api_billing.
	billingURL string
	// requiredFeatures are those that any api_require names.
	requiredFeatures []string
	// guarded, intercepts and metered say that the routes have a guard, an intercept and a meter.
	guarded, intercepts, metered bool
	// allowsReplay is set if any api_billing has allow_replay.
	allowsReplay bool

	routesRead         sync.Once
	forgeableIPWarning sync.Once
}

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appID, New: func() caddy.Module { return new(App) }}
}

// Provision checks the config. It opens nothing, because `caddy validate` runs
// it beside a live server.
func (a *App) Provision(ctx caddy.Context) error {
	a.ctx = ctx
	a.warnings.Log = ctx.Logger()
	a.names = make(routes.Names)
	a.settings.Shadow = a.Shadow
	a.settings.Log = logs.Lasting()
	a.settings.Keyring = a.currentKeyring
	if err := errors.Join(a.compile(), node.RegisterMetrics(ctx.GetMetricsRegistry(), activeNode)); err != nil {
		return err
	}
	if err := errors.Join(a.loadKeys(), a.loadSinks(), a.loadStripe()); err != nil {
		return err
	}
	spec, err := a.Store.resolve()
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	a.node = node.Ref{Spec: spec, Settings: a.nodeSettings, Log: logs.Lasting(), Exiting: caddy.Exiting}
	a.node.Acquire()
	return nil
}

// compile checks and converts the settings that hold no secret.
func (a *App) compile() (err error) {
	a.format, err = problem.ParseFormat(a.Errors)
	if err != nil {
		return err
	}
	a.settings.ForModelSDKs = a.format == problem.OpenAI || a.format == problem.Anthropic
	a.defaultScopes = make(auth.DefaultScopes)
	for name, scopes := range a.DefaultScopes {
		if err := errors.Join(auth.ValidateKeyType(auth.Type(name)), auth.Scopes(scopes).Validate()); err != nil {
			return fmt.Errorf("default_scopes: %w", err)
		}
		a.defaultScopes[auth.Type(name)] = scopes
	}
	a.settings.Plans, err = a.compilePlans()
	return errors.Join(err, caddyconf.NotNegative("audit_retention", time.Duration(a.AuditRetention)))
}

func (a *App) nodeSettings() node.Settings {
	s := node.Settings{Sinks: a.sinks.Routes(), Guarded: a.guarded, GracePeriod: exchange.DefaultTimeout}
	s.Plans = a.settings.Plans
	s.AuditRetention = cmp.Or(time.Duration(a.AuditRetention), audit.DefaultRetention)
	s.MaxSize = cmp.Or(a.Store.embedded().MaxSize, embedded.DefaultMaxSize)
	if a.Stripe.reports() {
		s.Reporting = &stripe.Reporting{Client: a.stripe, Meter: a.Stripe.Meter, Every: a.Stripe.reportEvery()}
	}
	if a.Store != nil && a.Store.Redis != nil {
		s.StaleAuth = a.Store.Redis.staleAuth()
	}
	if app, err := a.ctx.AppIfConfigured("http"); err == nil {
		s.GracePeriod = cmp.Or(time.Duration(app.(*caddyhttp.App).GracePeriod), s.GracePeriod)
	}
	return s
}

// Start opens the store, unless a request or an earlier config has.
func (a *App) Start() error {
	a.readRoutes()
	n := a.node.Acquire()
	defer a.node.Release()
	if err := a.node.Open(n); err != nil {
		return err
	}
	// A load can still fail, and must not have sent events to its sinks by then. So
	// while another config serves from this store, that config's Stop hands the store over.
	if active := activeApp(); active == nil || active == a || active.node.Spec != a.node.Spec {
		n.Configure(&a.node)
	}
	return nil
}

// checkRoutes warns of what is doubtful in the config as a whole, once all of it is provisioned.
func (a *App) checkRoutes() {
	for _, srv := range a.servers {
		routes.CheckOrder(srv, &a.warnings, traitsOf)
	}
	if a.allowsReplay && len(a.keyedMethods) == 0 {
		a.warnings.Add("api_billing has allow_replay, but no api_idempotency stores a response to replay; " +
			"add api_idempotency")
	}
	routes.CheckPlans(a.settings.Plans, a.stripe != nil, a.servers, &a.warnings)
	routes.CheckFeatures(a.settings.Plans, a.requiredFeatures, &a.warnings)
	isPostpaid := func(p *plan.Plan) bool { return p.Terms.Postpaid }
	if a.Stripe.reports() && !slices.ContainsFunc(a.settings.Plans.All(), isPostpaid) {
		a.warnings.Add("stripe has a meter, but no plan is postpaid, so there is no usage to report; " +
			"add to a plan: postpaid")
	}
}

func traitsOf(handler caddyhttp.MiddlewareHandler) routes.Traits {
	switch h := handler.(type) {
	case *Require, *Admin, *Usage, *Billing, *Meter:
		return routes.Traits{NeedsCaller: true}
	case *Auth:
		return routes.Traits{RefusesStrangers: len(h.Public) == 0}
	case *Console, *Portal:
		return routes.Traits{SignsIn: true}
	case *RateLimit:
		return routes.Traits{NeedsCaller: h.limiter.By == policy.ByKey || h.limiter.By == policy.ByAccount}
	default:
		return routes.Traits{Paths: loginPaths(handler)}
	}
}

// Stop leaves the store open for the requests that are still running.
func (a *App) Stop() error {
	if active := activeApp(); active != nil && active != a {
		return active.Start()
	}
	return nil
}

// Cleanup lets go of the store, which is closed once no config or request uses it.
func (a *App) Cleanup() error {
	if a.node.Spec == nil { // Provision has failed
		return nil
	}
	if caddyconf.WasValidated(a.ctx) {
		a.checkRoutes()
	}
	a.node.Release()
	return nil
}

// activeApp returns the app of the config that is being served, or nil.
func activeApp() *App {
	app, _ := caddy.ActiveContext().AppIfConfigured(appID)
	active, _ := app.(*App)
	return active
}

// currentKeyring returns the app's keys. Once a reload has replaced the app, it returns the keys of the
// config that is being served.
func (a *App) currentKeyring() auth.Keyring {
	if a.ctx.Err() == nil {
		return a.keyring
	}
	return cmp.Or(activeApp(), a).keyring
}

func activeNode() *node.Ref {
	if active := activeApp(); active != nil {
		return &active.node
	}
	return nil
}

// Interface guards
var (
	_ caddy.App             = (*App)(nil)
	_ caddy.Provisioner     = (*App)(nil)
	_ caddy.CleanerUpper    = (*App)(nil)
	_ caddyfile.Unmarshaler = (*App)(nil)
	_ caddy.CleanerUpper    = (*Auth)(nil)
	_ caddy.AdminRouter     = adminEndpoint{}
)
