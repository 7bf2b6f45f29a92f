package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func init() {
	caddy.RegisterModule(new(RateLimit))
}

// RateLimit answers 429 to a request that would exceed a limit in any sliding
// window. With no limits of its own it applies the caller's: the key's, or else the
// plan's, or else that of the credential's type.
type RateLimit struct {
	// Handlers with one name share their counters, and a request spends from them
	// once, at the highest cost. Default: `default` if no other field is set, or else a name made from
	// the fields and the handler's place among identical ones in its server.
	Name string `json:"name,omitempty"`

	// What requests are counted by: `key`, `account`, `ip`, `global`, or text with
	// placeholders. Default, also when that text is empty: the key, or else the
	// subject, or else the address; for a plan's limit, the account and environment.
	By string `json:"by,omitempty"`

	// The limits for every caller. A request spends from all of them or none.
	Limits []LimitConfig `json:"limits,omitempty"`

	// The limits of callers who have none of their own, by type. Default, for a
	// minute: `secret` 1000, `jwt` and `session` 500, `publishable` and `anonymous` 100.
	Defaults map[string][]LimitConfig `json:"defaults,omitempty"`

	// How many requests each one counts as. Default: 1.
	Cost int64 `json:"cost,omitempty"`

	// Leave out the `X-RateLimit-*` response headers.
	HideHeaders bool `json:"hide_headers,omitempty"`

	// What to do while the store fails: count on this node alone (`local`), `allow`,
	// or `deny` with 503. Default: `local`.
	OnStoreError string `json:"on_store_error,omitempty"`

	// Serve the requests that would be refused, and record each.
	Shadow bool `json:"shadow,omitempty"`

	app  *App
	rule policy.Rule
}

// LimitConfig allows a number of requests in any span of time as long as its window.
type LimitConfig struct {
	// From 1 to 1,000,000,000,000.
	Requests int64 `json:"requests"`

	// From 1ms to 366d.
	Window caddy.Duration `json:"window"`
}

func compileLimits(configs []LimitConfig) ([]limit.Limit, error) {
	var limits []limit.Limit
	for _, c := range configs {
		limits = append(limits, limit.Limit{Requests: c.Requests, Window: time.Duration(c.Window)})
	}
	return limits, limit.Validate(limits)
}

// CaddyModule returns the Caddy module information.
func (*RateLimit) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_limit", New: func() caddy.Module { return new(RateLimit) }}
}

// Provision implements caddy.Provisioner.
func (h *RateLimit) Provision(ctx caddy.Context) (err error) {
	if h.app, err = appOf(ctx); err != nil {
		return err
	}
	if err := h.compile(); err != nil {
		return err
	}
	if h.rule.Name == "" {
		h.rule.Name = h.app.rules.nameFor(ctx, h)
	}
	return h.app.rules.add(&h.rule)
}

func (h *RateLimit) compile() (err error) {
	h.rule = policy.Rule{Name: h.Name, By: policy.By(h.By), Defaults: make(map[auth.Type][]limit.Limit)}
	byValue, byErr := oneOfOrPlaceholder("by", h.By, "key", "account", "ip", "global")
	if byValue {
		h.rule.By = policy.ByValue
	}
	if h.rule.Limits, err = h.compileLimits(h.Limits); err != nil {
		return err
	}
	for name, configs := range h.Defaults {
		switch {
		case !policy.HasDefaultLimit(auth.Type(name)):
			return fmt.Errorf("a default is for secret, publishable, jwt, session or anonymous, not %q", name)
		case len(h.Limits) > 0:
			return errors.New("a default would never apply beside a limit, which is for every caller: keep one of them")
		}
		if h.rule.Defaults[auth.Type(name)], err = h.compileLimits(configs); err != nil {
			return err
		}
	}
	return errors.Join(byErr,
		auth.ValidateText("name", h.Name),
		between("cost", h.cost(), 1, limit.MaxRequests),
		oneOf("on_store_error", h.OnStoreError, "local", "allow", "deny"))
}

func (h *RateLimit) compileLimits(configs []LimitConfig) ([]limit.Limit, error) {
	limits, err := compileLimits(configs)
	for _, l := range limits {
		if err == nil && h.Cost > l.Requests {
			err = fmt.Errorf("a cost of %d could never pass a limit of %d", h.Cost, l.Requests)
		}
	}
	return limits, err
}

func (h *RateLimit) cost() int64 { return cmp.Or(h.Cost, 1) }

var limitDecisions = metrics.DecisionsOf("api_limit")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *RateLimit) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, limitDecisions)
}

func (h *RateLimit) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if h.rule.By == policy.ByKey || h.rule.By == policy.ByAccount {
		if err := req.needCaller("api_limit by " + h.By); err != nil {
			return err
		}
	}
	if !req.identified && h.rule.NeedsCaller() {
		req.tookForAnonymous = "api_limit"
	}
	if cost := h.cost() - req.limits.spent(h.rule.Name); cost > 0 && !req.preflight {
		if refusal := h.admit(req, w.Header(), r, cost); refusal != nil {
			req.limits.takeBack(&req.budget)
			return refusal
		}
	}
	return next.ServeHTTP(w, r)
}

func (h *RateLimit) admit(req *request, header http.Header, r *http.Request, cost int64) *problem.Problem {
	a := admission{rule: h.rule.Name, spend: h.spend(req, r, cost), store: req.backend.store}
	d, err := a.store.Spend(&req.budget, a.spend)
	if err != nil && cmp.Or(h.OnStoreError, "local") == "local" {
		a.store = req.backend.fallback
		d, err = a.store.Spend(&req.budget, a.spend)
	}
	switch {
	case err != nil && (h.OnStoreError == "allow" || h.Shadow):
		return nil
	case err != nil:
		return problem.StoreUnavailable
	case !d.Allowed && h.app.shadowed(req, r, h.Shadow, abuse.LimitRule(h.rule.Name), "refuse"):
		return nil
	case !d.Allowed:
		req.limits.showRefusal(header, d, h.HideHeaders)
		return problem.RateLimited(d.Limit.Requests, d.Limit.Window, d.Reset)
	}
	a.at = d.At
	req.limits.add(a)
	if !h.HideHeaders && !h.Shadow {
		req.limits.show(header, d)
	}
	return nil
}

func (h *RateLimit) spend(req *request, r *http.Request, cost int64) limit.Spend {
	party := policy.Party{Caller: &req.caller, Plan: req.plan}
	if h.rule.By == policy.ByValue {
		party.Value = expandValue(req.repl, h.By)
	}
	if h.rule.By == policy.ByIP || !req.caller.Known() {
		party.IP = h.app.clientIP(r)
	}
	subject, limits := h.rule.Apply(party)
	return limit.Spend{Counter: limit.NewCounter(h.rule.Name, subject), Limits: limits, Cost: cost, Expendable: !req.caller.Known() || party.Value != ""}
}

// expandValue replaces the placeholders in text that tells callers apart. It returns
// "" if all are empty, when the text around them would be the same for everyone.
func expandValue(repl *caddy.Replacer, template string) string {
	filled := false
	value, _ := repl.ReplaceFunc(template, func(_ string, v any) (any, error) { // fails only if this does
		filled = filled || caddy.ToString(v) != ""
		return v, nil
	})
	if !filled {
		return ""
	}
	return value
}

// UnmarshalCaddyfile parses the directive:
//
//	api_limit [<matcher>] [<n> <window>] {
//		name    <name>
//		by      key|account|ip|global|<placeholder>
//		limit   <n> <window>
//		default <type> <n> <window>
//		cost    <n>
//		hide_headers
//		on_store_error local|allow|deny
//		shadow
//	}
func (h *RateLimit) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.CountRemainingArgs() > 0 {
		if err := limitOption(&h.Limits)(d); err != nil {
			return d.WrapErr(err)
		}
	}
	return parseBlock(d, h.compile, options{
		"name":           text(&h.Name),
		"by":             text(&h.By),
		"limit":          limitOption(&h.Limits),
		"default":        h.parseDefault,
		"cost":           number(&h.Cost),
		"hide_headers":   flag(&h.HideHeaders),
		"on_store_error": text(&h.OnStoreError),
		"shadow":         flag(&h.Shadow),
	})
}

func (h *RateLimit) parseDefault(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return errors.New("want a type, a number of requests and a window, such as: secret 100 1m")
	}
	if h.Defaults == nil {
		h.Defaults = make(map[string][]LimitConfig)
	}
	name := d.Val()
	limits := h.Defaults[name]
	err := limitOption(&limits)(d)
	h.Defaults[name] = limits
	return err
}

func limitOption(dst *[]LimitConfig) option {
	return func(d *caddyfile.Dispenser) error {
		var n, window string
		if !d.Args(&n, &window) {
			return errors.New("want a number of requests and a window, such as: 100 1m")
		}
		requests, err := strconv.ParseInt(n, 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not a number of requests", n)
		}
		length, err := parseDuration(window)
		*dst = append(*dst, LimitConfig{requests, length})
		return err
	}
}

// Interface guards
var (
	_ caddy.Provisioner = (*RateLimit)(nil)
	_ directive         = (*RateLimit)(nil)
)
