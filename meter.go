package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/gate"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func init() {
	caddy.RegisterModule(new(Meter))
}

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

	// How long after a node dies its holds are refunded. Default: 15s.
	Lease caddy.Duration `json:"lease,omitempty"`

	// What a request gets while the store fails: 503 (`deny`), or served (`allow`).
	// Default: `deny`.
	OnStoreError string `json:"on_store_error,omitempty"`

	app            *App
	log            *zap.Logger
	badCostWarning rate.Sometimes

	cost       int64
	chargeOn   idempotency.Statuses
	costHeader string
	lease      time.Duration
}

// CaddyModule returns the Caddy module information.
func (*Meter) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_meter", New: func() caddy.Module { return new(Meter) }}
}

// Provision implements caddy.Provisioner.
func (h *Meter) Provision(ctx caddy.Context) (err error) {
	h.log, h.badCostWarning = ctx.Logger(), rate.Sometimes{First: 10, Interval: 10 * time.Second}
	h.app, err = appOf(ctx)
	return errors.Join(err, h.compile())
}

func (h *Meter) compile() error {
	h.cost, h.lease = *cmp.Or(h.Cost, new(int64(1))), cmp.Or(time.Duration(h.Lease), 15*time.Second)
	var statusErr, headerErr error
	h.chargeOn, statusErr = idempotency.ParseStatuses(listOr(h.ChargeOn, "2xx", "101"))
	if h.CostHeader != "" {
		h.costHeader, headerErr = anyHeaderName(h.CostHeader)
	}
	return errors.Join(statusErr, headerErr,
		between("cost", h.cost, 0, billing.MaxCost),
		between("lease", h.lease, minLease, maxLease),
		oneOf("on_store_error", h.OnStoreError, "deny", "allow"))
}

var meterDecisions = metrics.DecisionsOf("api_meter")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Meter) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, meterDecisions)
}

func (h *Meter) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.needCaller("api_meter"); err != nil {
		return err
	}
	if req.bill != nil {
		return next.ServeHTTP(w, r)
	}
	b := &bill{meter: h, req: req, cost: h.cost}
	req.bill = b
	delete(r.Header, h.costHeader) // an upstream might echo it
	if err := b.open(w.Header()); err != nil {
		return err
	}
	return b.serve(&meterWriter{gate.NewWriter(w, r), b}, r, next)
}

// open holds the cost, unless the request is free.
func (b *bill) open(header http.Header) error {
	h, req := b.meter, b.req
	if !req.caller.Known() || h.cost == 0 && h.costHeader == "" {
		return nil
	}
	if req.backend.router.Full(outbox.UsageRecorded) {
		return problem.Backlogged
	}
	tab, err := req.backend.till.Reserve(&req.budget, billing.Hold{
		Account: req.caller.Account.ID,
		Cost:    h.cost,
		Terms:   req.plan.Terms,
		Day:     billing.DayOf(time.Now()),
		Lease:   h.lease,
		Origin:  billing.Origin{RequestID: req.id, KeyID: req.caller.KeyID, Environment: string(req.caller.Environment)},
		Free:    h.FreeSandbox && req.caller.Environment == auth.Sandbox,
	})
	b.tab = tab
	switch {
	case err == nil, h.OnStoreError == "allow" && !errors.As(err, new(*problem.Problem)):
		return nil
	case tab != nil:
		b.showFunds(header)
		refusal := asRefusal(err)
		refusal.DashboardURL = req.dashboardURL()
		return refusal
	default:
		return asRefusal(err)
	}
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
		cost, err := parseCount(d.Val())
		if err != nil {
			return d.WrapErr(err)
		}
		h.Cost = &cost
	}
	return parseBlock(d, h.compile, options{
		"charge_on":      list(&h.ChargeOn),
		"cost_header":    text(&h.CostHeader),
		"free_sandbox":   flag(&h.FreeSandbox),
		"lease":          duration(&h.Lease),
		"on_store_error": text(&h.OnStoreError),
	})
}

// Interface guards
var (
	_ caddy.Provisioner = (*Meter)(nil)
	_ directive         = (*Meter)(nil)
)
