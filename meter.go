package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/config"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/httpstatus"
)

// Meter charges each request to its account's quota, and then to its prepaid
// credits, and answers 402 when neither covers it. It must come after `api_auth`.
// Anonymous callers pass. Only the first that a request meets applies.
type Meter struct {
	// What a request costs, from 0 to 1,000,000,000. Default: 1.
	Cost *int64 `json:"cost,omitempty"`

	// The statuses that are charged for. Default: 2xx and 101.
	ChargeOn []string `json:"charge_on,omitempty"`

	// A response header or trailer in which the upstream can name the real cost,
	// which may overdraw the balance. The client never sees it.
	CostHeader string `json:"cost_header,omitempty"`

	// Count sandbox callers apart, and do not charge them.
	FreeSandbox bool `json:"free_sandbox,omitempty"`

	// How long after a node dies its holds are refunded, on Redis. Default: 15s.
	Lease caddy.Duration `json:"lease,omitempty"`

	// What a request gets while the store fails: 503 (`deny`), or served (`allow`).
	// Default: `deny`.
	OnStoreError string `json:"on_store_error,omitempty"`

	directive
	rules exchange.HoldRules
}

// CaddyModule returns the Caddy module information.
func (*Meter) CaddyModule() caddy.ModuleInfo { return handlerInfo[Meter]("api_meter") }

// Provision implements caddy.Provisioner.
func (h *Meter) Provision(ctx caddy.Context) error { return h.provision(ctx, h.compile) }

func (h *Meter) compile() error {
	h.rules = exchange.HoldRules{
		Cost: *cmp.Or(h.Cost, new(int64(1))), Lease: cmp.Or(time.Duration(h.Lease), 15*time.Second),
		FreeSandbox: h.FreeSandbox, FailOpen: h.OnStoreError == "allow",
		Log: h.log, BadCostWarning: rate.Sometimes{First: 10, Interval: 10 * time.Second},
	}
	var statusErr, headerErr error
	h.rules.ChargeOn, statusErr = httpstatus.Parse(config.ListOr(h.ChargeOn, "2xx", "101"))
	if h.CostHeader != "" {
		h.rules.CostHeader, headerErr = config.Header(h.CostHeader)
	}
	return errors.Join(statusErr, headerErr,
		config.Between("cost", h.rules.Cost, 0, billing.MaxCost),
		config.Lease(h.rules.Lease),
		config.OneOf("on_store_error", h.OnStoreError, "deny", "allow"))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Meter) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Meter) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.NeedCaller("api_meter"); err != nil {
		return err
	}
	return req.Hold(w, r, &h.rules, req.dashboardURL, req.then(next))
}

// UnmarshalCaddyfile parses the directive:
//
//	api_meter [<matcher>] [<cost>] {
//		charge_on      <status>...
//		cost_header    <name>
//		free_sandbox
//		lease          <duration>
//		on_store_error deny|allow
//	}
func (h *Meter) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() {
		cost, err := config.ParseCount(d.Val())
		if err != nil {
			return d.WrapErr(err)
		}
		h.Cost = &cost
	}
	return config.Block(d, h.compile, config.Options{
		"charge_on":      config.List(&h.ChargeOn),
		"cost_header":    config.Text(&h.CostHeader),
		"free_sandbox":   config.Flag(&h.FreeSandbox),
		"lease":          config.Duration(&h.Lease),
		"on_store_error": config.Text(&h.OnStoreError),
	})
}
