// Package tollgate is a Caddy plugin that turns any upstream into a paid API. It
// knows who calls, limits them exactly, answers 402 when they owe money, and makes
// their retries safe.
//
// The types here are Caddy modules and their JSON config. The rules that they
// apply are under internal/.
package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func init() {
	caddy.RegisterModule(new(App))
}

const appID = "tollgate"

// App holds what Tollgate's handlers share: the store, the plans, and the keys
// that are kept in config. It need not be configured: every field has a default.
type App struct {
	// Where keys, accounts and records are kept. Default: the embedded store.
	Store *StoreConfig `json:"store,omitempty"`

	// The shape of a refusal's body: `problem` (RFC 9457), `flat`, `stripe`, or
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

	// Where events are published. With no sink, none is written.
	Events []*SinkConfig `json:"events,omitempty"`

	// Start in shadow mode, in which the guards and limits only record what they would
	// do. The admin API can switch it at run time.
	Shadow bool `json:"shadow,omitempty"`

	// The handlers add to these as they are provisioned.
	auths   []*Auth
	guards  []*Guard
	guarded bool

	sinks         []sink
	ctx           caddy.Context
	log           *zap.Logger
	format        problem.Format
	defaultScopes auth.DefaultScopes
	keyring       auth.Keyring
	plans         policy.Plans
	rules         ruleSet
	backend       backendRef

	forgeableIPWarning sync.Once
}

// KeyConfig is an API key that is kept in config.
type KeyConfig struct {
	// The account that the key belongs to. It needs no stored record.
	Account string `json:"account"`

	// The key itself, or `sha256:` and its hash in hexadecimal. Accepts the
	// placeholders `{env.*}` and `{file.*}`.
	Secret string `json:"secret"`

	// What the key may do. Default: the default scopes of its type.
	Scopes []string `json:"scopes,omitempty"`

	// `secret` or `publishable`. Default: what the key's prefix says, or else `secret`.
	Type string `json:"type,omitempty"`

	// `live` or `sandbox`. Default: what the key's prefix says, or else `live`.
	Environment string `json:"environment,omitempty"`
}

// PlanConfig is what the accounts on a plan are entitled to.
type PlanConfig struct {
	// The rate limits of each account, in each environment, over all of its keys.
	Limits []LimitConfig `json:"limits,omitempty"`

	// What `api_meter` gives each account before it spends credits. Default: nothing.
	Quota *QuotaConfig `json:"quota,omitempty"`

	// Count usage past quota and credits, and do not refuse it.
	Postpaid bool `json:"postpaid,omitempty"`
}

// QuotaConfig is an amount of usage for each UTC calendar period.
type QuotaConfig struct {
	// From 0, which is nothing, to 1,000,000,000,000,000.
	Amount int64 `json:"amount"`

	// `day` or `month`.
	Per string `json:"per"`
}

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appID, New: func() caddy.Module { return new(App) }}
}

// Provision checks the config. It opens nothing, because `caddy validate` runs
// it beside a live server.
func (a *App) Provision(ctx caddy.Context) error {
	a.ctx, a.log = ctx, ctx.Logger()
	if err := errors.Join(a.compile(), registerMetrics(ctx.GetMetricsRegistry())); err != nil {
		return err
	}
	if err := errors.Join(a.loadKeys(), a.loadSinks()); err != nil {
		return err
	}
	spec, err := a.Store.resolve()
	if err != nil {
		return fmt.Errorf("store: %w", err)
	}
	a.backend.spec = spec
	a.backend.acquire()
	return nil
}

// compile checks and converts the settings that hold no secret.
func (a *App) compile() (err error) {
	if a.format, err = problem.ParseFormat(a.Errors); err != nil {
		return err
	}
	a.defaultScopes = make(auth.DefaultScopes)
	for name, scopes := range a.DefaultScopes {
		if err := errors.Join(auth.ValidateKeyType(auth.Type(name)), auth.Scopes(scopes).Validate()); err != nil {
			return fmt.Errorf("default_scopes: %w", err)
		}
		a.defaultScopes[auth.Type(name)] = scopes
	}
	a.plans = make(policy.Plans)
	for _, name := range slices.Sorted(maps.Keys(a.Plans)) {
		if a.plans[name], err = a.Plans[name].compile(name); err != nil {
			return fmt.Errorf("plan %s: %w", name, err)
		}
	}
	return nil
}

func (p PlanConfig) compile(name string) (*policy.Plan, error) {
	limits, err := compileLimits(p.Limits)
	plan := &policy.Plan{Name: name, Limits: limits, Terms: billing.Terms{Postpaid: p.Postpaid}}
	if p.Quota != nil {
		plan.Terms.Quota = billing.Quota(*p.Quota)
		err = errors.Join(err, plan.Terms.Quota.Validate())
	}
	return plan, errors.Join(auth.ValidateID("its name", name), err)
}

func (a *App) loadKeys() error {
	a.keyring = make(auth.Keyring)
	for i, config := range a.Keys {
		key, err := config.load(a.defaultScopes)
		if err == nil && a.keyring[key.Hash] != nil {
			err = errors.New("it has the same secret as an earlier key")
		}
		if err != nil {
			// By number, since the account could be a secret that was put in its place.
			return fmt.Errorf("key number %d: %w", i+1, err)
		}
		a.keyring[key.Hash] = key
	}
	return nil
}

func (c KeyConfig) load(defaults auth.DefaultScopes) (*auth.Key, error) {
	secret, err := expandSecret(c.Secret)
	if err != nil {
		return nil, err
	}
	key := c.key()
	if hash, hashed := strings.CutPrefix(secret, "sha256:"); hashed {
		err = key.Hash.UnmarshalText([]byte(hash))
	} else {
		err = key.Adopt(secret)
	}
	if err != nil {
		return nil, err
	}
	withKeyDefaults(key)
	if key.Scopes == nil {
		key.Scopes = defaults.For(key.Type)
	}
	key.ID = key.DerivedID()
	return key, key.Validate()
}

func (c KeyConfig) key() *auth.Key {
	return &auth.Key{Account: c.Account, Scopes: c.Scopes, Type: auth.Type(c.Type), Environment: auth.Environment(c.Environment)}
}

func withKeyDefaults(k *auth.Key) *auth.Key {
	k.Type, k.Environment = cmp.Or(k.Type, auth.Secret), cmp.Or(k.Environment, auth.Live)
	return k
}

// Start opens the store, unless a request or an earlier config has.
func (a *App) Start() error {
	b := a.backend.acquire()
	defer a.backend.release()
	if err := b.open(a); err != nil {
		return err
	}
	// A load can still fail, and must not have sent events to its sinks by then. So
	// while another config serves from this store, that one's Stop hands it over.
	if active, err := activeApp(); err != nil || active == a || active.backend.spec != a.backend.spec {
		b.configure(a)
	}
	return nil
}

// gracePeriod returns the HTTP app's, where zero is no limit.
func (a *App) gracePeriod() caddy.Duration {
	if app, err := a.ctx.AppIfConfigured("http"); err == nil {
		return app.(*caddyhttp.App).GracePeriod
	}
	return 0
}

// Stop leaves the store open for the requests that are still running.
func (a *App) Stop() error {
	if active, err := activeApp(); err == nil && active != a {
		return active.Start()
	}
	return nil
}

// Cleanup lets go of the store, which is closed once no config or request uses it.
func (a *App) Cleanup() error {
	if a.backend.spec != nil {
		a.backend.release()
	}
	return nil
}

// activeApp returns the app of the config that is being served.
func activeApp() (*App, error) {
	app, err := caddy.ActiveContext().AppIfConfigured(appID)
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

// appOf returns the app of the config that is being loaded.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.App(appID)
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

// Interface guards
var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
