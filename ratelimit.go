package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// RateLimit answers 429 to a request that would exceed a limit in any sliding
// window. With no limits of its own it applies the caller's: the key's, or else the
// plan's, or else the default for the credential's type.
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

	// How many requests can run at once, for whoever `by` names. A plan's `in_flight` applies besides.
	// Default: any number.
	InFlight int64 `json:"in_flight,omitempty"`

	// How long after a node dies its requests still count as running, on Redis. Default: 15s.
	Lease caddy.Duration `json:"lease,omitempty"`

	// How many requests a request counts as. Default: 1.
	Cost int64 `json:"cost,omitempty"`

	// Leave out the `X-RateLimit-*` response headers.
	HideHeaders bool `json:"hide_headers,omitempty"`

	// What to do while the store fails: count on this node alone (`local`), `allow`,
	// or `deny` with 503. Default: `local`.
	OnStoreError string `json:"on_store_error,omitempty"`

	// Serve the requests that would be refused, and record each.
	Shadow bool `json:"shadow,omitempty"`

	directive
	limiter exchange.Limiter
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
func (*RateLimit) CaddyModule() caddy.ModuleInfo { return handlerInfo[RateLimit]("api_limit") }

// Provision implements caddy.Provisioner.
func (h *RateLimit) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		if h.hasNoOptions() {
			h.limiter.Name = "default"
		} else if h.Name == "" {
			h.limiter.Name = h.app.names.OfHandler(ctx, h)
		}
		return h.app.rules.Add(&h.limiter.Rule)
	})
}

func (h *RateLimit) hasNoOptions() bool { return string(caddyconfig.JSON(h, nil)) == "{}" }

func (h *RateLimit) compile() (err error) {
	h.limiter = exchange.Limiter{
		Rule: policy.Rule{
			Name:     h.Name,
			By:       policy.By(h.By),
			Defaults: make(map[auth.Type][]limit.Limit),
			InFlight: h.InFlight,
		},
		Cost:        cmp.Or(h.Cost, 1),
		HideHeaders: h.HideHeaders,
		Shadow:      h.Shadow,
		Lease:       cmp.Or(time.Duration(h.Lease), 15*time.Second),
		Fallback:    cmp.Or(h.OnStoreError, "local") == "local",
		FailOpen:    h.OnStoreError == "allow",
	}
	byValue, byErr := caddyconf.OneOfOrPlaceholder("by", h.By, "key", "account", "ip", "global")
	if byValue {
		h.limiter.By = policy.ByValue
		h.limiter.ValueNamesAccount = strings.Contains(h.By, "{"+caddyconf.PlaceholderPrefix+"account}") ||
			strings.Contains(h.By, "{"+userPlaceholder+"}")
	}
	h.limiter.Limits, err = h.compileLimits(h.Limits)
	if err != nil {
		return err
	}
	for name, configs := range h.Defaults {
		switch {
		case !policy.HasDefaultLimit(auth.Type(name)):
			return fmt.Errorf("a default is for secret, publishable, jwt, session or anonymous, not %q", name)
		case len(h.Limits) > 0:
			return errors.New("a default would never apply beside a limit, which is for every caller: keep one of them")
		}
		h.limiter.Defaults[auth.Type(name)], err = h.compileLimits(configs)
		if err != nil {
			return err
		}
	}
	return errors.Join(byErr,
		caddyconf.Between("in_flight", h.InFlight, 0, limit.MaxInFlight),
		caddyconf.Lease(h.limiter.Lease),
		valid.Text("name", h.Name),
		caddyconf.Between("cost", h.limiter.Cost, 1, limit.MaxRequests),
		caddyconf.OneOf("on_store_error", h.OnStoreError, "local", "allow", "deny"))
}

func (h *RateLimit) compileLimits(configs []LimitConfig) ([]limit.Limit, error) {
	limits, err := compileLimits(configs)
	if err != nil {
		return nil, err
	}
	for _, l := range limits {
		if h.Cost > l.Requests {
			return nil, fmt.Errorf("a cost of %d could never pass a limit of %d", h.Cost, l.Requests)
		}
	}
	return limits, nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *RateLimit) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *RateLimit) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	var value string
	if h.limiter.By == policy.ByValue {
		value = caddyconf.Expand(req.repl, h.By)
	}
	if h.limiter.By == policy.ByIP || !req.Caller.Known() {
		h.app.usesClientIP(req, r)
	}
	if err := req.NeedAdmission(w.Header(), &h.limiter, value); err != nil {
		return err
	}
	return h.proceed(req, w, r, next)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_limit [<matcher>] [<n> <window>] {
//		name    <name>
//		by      key|account|ip|global|<placeholder>
//		limit   <n> <window>
//		default <type> <n> <window>
//		cost    <n>
//		in_flight <n>
//		lease   <duration>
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
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"name":           caddyconf.Text(&h.Name),
		"by":             caddyconf.Text(&h.By),
		"limit":          limitOption(&h.Limits),
		"default":        h.parseDefault,
		"cost":           caddyconf.Number(&h.Cost),
		"in_flight":      caddyconf.Number(&h.InFlight),
		"lease":          caddyconf.Duration(&h.Lease),
		"hide_headers":   caddyconf.Flag(&h.HideHeaders),
		"on_store_error": caddyconf.Text(&h.OnStoreError),
		"shadow":         caddyconf.Flag(&h.Shadow),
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

func limitOption(dst *[]LimitConfig) caddyconf.Option {
	return func(d *caddyfile.Dispenser) error {
		var n, window string
		if !d.Args(&n, &window) {
			return errors.New("want a number of requests and a window, such as: 100 1m")
		}
		requests, err := strconv.ParseInt(n, 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not a number of requests", n)
		}
		length, err := caddyconf.ParseDuration(window)
		*dst = append(*dst, LimitConfig{Requests: requests, Window: length})
		return err
	}
}

func parseRateLimit(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	handler := new(RateLimit)
	name := routes.NameDirective(h)
	return caddyconf.Route(h, handler, func() {
		if handler.Name == "" && !handler.hasNoOptions() {
			handler.Name = name()
		}
	})
}
