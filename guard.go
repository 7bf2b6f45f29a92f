package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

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

	directive
	rules abuse.Guard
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

func (s *Sanctions) compile() (abuse.Sanctions, error) {
	c := abuse.Sanctions{
		Throttle: caddyconf.DurationOr(s.Throttle, 2*time.Second),
		BlockFor: cmp.Or(time.Duration(s.BlockFor), 5*time.Minute),
		Shadow:   s.Shadow,
	}
	return c, errors.Join(caddyconf.Between("throttle", c.Throttle, 0, time.Minute), validateWindow(c.BlockFor))
}

// validateWindow checks that a duration could be the window of a rate limit.
func validateWindow(d time.Duration) error {
	return limit.Validate([]limit.Limit{{Requests: 1, Window: d}})
}

// withOptions adds the options of the sanctions to a guard's own.
func (s *Sanctions) withOptions(known caddyconf.Options) caddyconf.Options {
	known["throttle"] = caddyconf.DurationOrZero(&s.Throttle)
	known["block_for"] = caddyconf.Duration(&s.BlockFor)
	known["shadow"] = caddyconf.Flag(&s.Shadow)
	return known
}

// LoginConfig is a login route of the upstream's.
type LoginConfig struct {
	// The paths of the route. They match as in Caddy's path matcher.
	Paths caddyhttp.MatchPath `json:"paths"`

	// Where a login names its user: `json:<field>`, `form:<field>` or `basic`.
	// Default: only its address is counted.
	Username string `json:"username,omitempty"`

	// The statuses of a failed login. Default: 401 and 403.
	Failures []string `json:"failures,omitempty"`

	route abuse.LoginRoute
}

func (c *LoginConfig) compile() (err error) {
	if c == nil || len(c.Paths) == 0 {
		return errors.New("a login needs a path")
	}
	var statusErr error
	c.route.Username, err = abuse.ParseUsernameSource(c.Username)
	c.route.Failures, statusErr = httpstatus.Parse(caddyconf.ListOr(c.Failures, "401", "403"))
	return errors.Join(err, statusErr, caddyconf.Paths(c.Paths))
}

// CaddyModule returns the Caddy module information.
func (*Guard) CaddyModule() caddy.ModuleInfo { return handlerInfo[Guard]("api_guard") }

// Provision implements caddy.Provisioner.
func (h *Guard) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		h.app.guards = append(h.app.guards, &h.rules)
		h.app.guarded = true
		for _, login := range h.Logins {
			if err := login.compile(); err != nil {
				return err
			}
			if err := login.Paths.Provision(ctx); err != nil {
				return err
			}
		}
		return nil
	})
}

func (h *Guard) compile() error {
	sanctions, err := h.Sanctions.compile()
	h.rules = abuse.Guard{
		Sanctions:    sanctions,
		IPFailures:   cmp.Or(h.IPFailures, 10),
		UserFailures: cmp.Or(h.UserFailures, 20),
		Window:       cmp.Or(time.Duration(h.Window), 5*time.Minute),
	}
	return errors.Join(
		err,
		h.rules.SetLists(h.BlockIPs, h.BlockAgents, h.AllowIPs),
		validateWindow(h.rules.Window),
		caddyconf.Between("ip_failures", h.rules.IPFailures, 1, limit.MaxRequests),
		caddyconf.Between("user_failures", h.rules.UserFailures, 1, limit.MaxRequests),
	)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Guard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Guard) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	h.app.usesClientIP(req, r)
	for _, login := range h.Logins {
		if match, _ := login.Paths.MatchWithError(r); match {
			return req.Guard(w, r, &h.rules, &login.route, req.then(next))
		}
	}
	return req.Guard(w, r, &h.rules, nil, req.then(next))
}

// loginPaths returns the paths of a handler's logins, if it is a guard.
func loginPaths(handler caddyhttp.MiddlewareHandler) (paths []string) {
	if h, ok := handler.(*Guard); ok {
		for _, login := range h.Logins {
			paths = append(paths, login.Paths...)
		}
	}
	return paths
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
	return caddyconf.Block(d, h.compile, h.withOptions(caddyconf.Options{
		"block_ip":      caddyconf.List(&h.BlockIPs),
		"block_agent":   caddyconf.List(&h.BlockAgents),
		"allow_ip":      caddyconf.List(&h.AllowIPs),
		"ip_failures":   caddyconf.Number(&h.IPFailures),
		"user_failures": caddyconf.Number(&h.UserFailures),
		"window":        caddyconf.Duration(&h.Window),
		"login":         h.parseLogin,
	}))
}

func (h *Guard) parseLogin(d *caddyfile.Dispenser) error {
	login := &LoginConfig{Paths: d.RemainingArgs()}
	h.Logins = append(h.Logins, login)
	return caddyconf.Block(d, login.compile, caddyconf.Options{
		"username": caddyconf.Text(&login.Username),
		"failure":  caddyconf.List(&login.Failures),
	})
}
