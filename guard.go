package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"net/netip"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

func init() {
	caddy.RegisterModule(new(Guard))
}

// Guard refuses callers who are on a blocklist, and slows and then blocks those
// whose credentials or logins keep failing. It comes before `api_auth`.
type Guard struct {
	// Addresses and CIDR ranges that get 403, besides those added through the admin API.
	BlockIPs []string `json:"block_ips,omitempty"`

	// Parts of a User-Agent, in any letter case, that get 403.
	BlockAgents []string `json:"block_agents,omitempty"`

	// Addresses and CIDR ranges that neither guard blocks, counts or slows.
	AllowIPs []string `json:"allow_ips,omitempty"`

	// The upstream's login routes.
	Logins []*LoginConfig `json:"logins,omitempty"`

	// The failures in a window that block an address. Default: 10.
	IPFailures int64 `json:"ip_failures,omitempty"`

	// The failures in a window that block a user's logins. Default: 20.
	UserFailures int64 `json:"user_failures,omitempty"`

	// How long a failure counts. Default: 5m.
	Window caddy.Duration `json:"window,omitempty"`

	Sanctions

	app     *App
	blocked abuse.Set
	allowed []netip.Prefix
}

// Sanctions are what a guard does to a caller.
type Sanctions struct {
	// How long a request is delayed, from 70% of a threshold on. Default: 2s.
	Throttle *caddy.Duration `json:"throttle,omitempty"`

	// How long a caller gets 429, at the threshold. Default: 5m.
	BlockFor caddy.Duration `json:"block_for,omitempty"`

	// Only record what would be done.
	Shadow bool `json:"shadow,omitempty"`
}

func (s *Sanctions) throttle() time.Duration { return durationOr(s.Throttle, 2*time.Second) }
func (s *Sanctions) blockFor() time.Duration { return cmp.Or(time.Duration(s.BlockFor), 5*time.Minute) }

func (s *Sanctions) check() error {
	return errors.Join(between("throttle", s.throttle(), 0, time.Minute), limit.Validate([]limit.Limit{{Requests: 1, Window: s.blockFor()}}))
}

func (s *Sanctions) withOptions(known options) options {
	known["throttle"], known["block_for"], known["shadow"] = durationOrZero(&s.Throttle), duration(&s.BlockFor), flag(&s.Shadow)
	return known
}

// LoginConfig is a login route of the upstream's.
type LoginConfig struct {
	// They match as in Caddy's path matcher.
	Paths caddyhttp.MatchPath `json:"paths"`

	// Where a login names its user: `json:<field>`, `form:<field>` or `basic`.
	// Default: only its address is counted.
	Username string `json:"username,omitempty"`

	// The statuses of a failed login. Default: 401 and 403.
	Failures []string `json:"failures,omitempty"`

	username abuse.UsernameSource
	failures idempotency.Statuses
}

func (c *LoginConfig) compile() (err error) {
	if c == nil || len(c.Paths) == 0 {
		return errors.New("a login needs a path")
	}
	var statusErr error
	c.username, err = abuse.ParseUsernameSource(c.Username)
	c.failures, statusErr = idempotency.ParseStatuses(listOr(c.Failures, "401", "403"))
	return errors.Join(err, statusErr, validatePaths(c.Paths))
}

// CaddyModule returns the Caddy module information.
func (*Guard) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_guard", New: func() caddy.Module { return new(Guard) }}
}

// Provision implements caddy.Provisioner.
func (h *Guard) Provision(ctx caddy.Context) (err error) {
	if h.app, err = appOf(ctx); err != nil {
		return err
	}
	h.app.guards, h.app.guarded = append(h.app.guards, h), true
	for _, login := range h.Logins {
		if err := login.compile(); err != nil {
			return err
		}
		err = errors.Join(err, login.Paths.Provision(ctx))
	}
	return errors.Join(err, h.compile())
}

func (h *Guard) compile() error {
	h.blocked, h.allowed = abuse.Set{}, nil
	for kind, values := range map[abuse.Kind][]string{abuse.IP: h.BlockIPs, abuse.Agent: h.BlockAgents} {
		for _, value := range values {
			target, err := abuse.NewTarget(kind, value)
			if err != nil {
				return err
			}
			h.blocked.Add(abuse.Block{Target: target})
		}
	}
	for _, value := range h.AllowIPs {
		prefix, err := abuse.ParseRange(value)
		if err != nil {
			return err
		}
		h.allowed = append(h.allowed, prefix)
	}
	return errors.Join(h.check(), limit.Validate([]limit.Limit{{Requests: 1, Window: h.window()}}),
		between("ip_failures", h.threshold(abuse.IP), 1, limit.MaxRequests), between("user_failures", h.threshold(abuse.User), 1, limit.MaxRequests))
}

func (h *Guard) window() time.Duration { return cmp.Or(time.Duration(h.Window), 5*time.Minute) }

func (h *Guard) threshold(kind abuse.Kind) int64 {
	if kind == abuse.User {
		return cmp.Or(h.UserFailures, 20)
	}
	return cmp.Or(h.IPFailures, 10)
}

var guardDecisions = metrics.DecisionsOf("api_guard")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Guard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, guardDecisions)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_guard [<matcher>] {
//		block_ip    <ip|cidr>...
//		block_agent <substring>...
//		allow_ip    <ip|cidr>...
//		login <path>... {
//			username json:<field>|form:<field>|basic
//			failure  <status>...
//		}
//		ip_failures   <n>
//		user_failures <n>
//		window        <duration>
//		throttle      <duration>
//		block_for     <duration>
//		shadow
//	}
func (h *Guard) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, h.compile, h.withOptions(options{
		"block_ip":      list(&h.BlockIPs),
		"block_agent":   list(&h.BlockAgents),
		"allow_ip":      list(&h.AllowIPs),
		"ip_failures":   number(&h.IPFailures),
		"user_failures": number(&h.UserFailures),
		"window":        duration(&h.Window),
		"login": func(d *caddyfile.Dispenser) error {
			login := &LoginConfig{Paths: d.RemainingArgs()}
			h.Logins = append(h.Logins, login)
			return parseBlock(d, login.compile, options{"username": text(&login.Username), "failure": list(&login.Failures)})
		},
	}))
}

// Interface guards
var (
	_ caddy.Provisioner = (*Guard)(nil)
	_ directive         = (*Guard)(nil)
)
