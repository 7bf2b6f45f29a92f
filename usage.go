package tollgate

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func init() {
	caddy.RegisterModule(new(Usage))
}

// Usage answers a GET with the caller's own plan, quota, credits and debt. It costs
// nothing, and comes before `api_billing`, so it works while they get 402.
type Usage struct {
	app *App
}

// CaddyModule returns the Caddy module information.
func (*Usage) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_usage", New: func() caddy.Module { return new(Usage) }}
}

// Provision implements caddy.Provisioner.
func (h *Usage) Provision(ctx caddy.Context) (err error) {
	h.app, err = appOf(ctx)
	return err
}

var usageDecisions = metrics.DecisionsOf("api_usage")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Usage) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, usageDecisions)
}

func (h *Usage) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	switch err := req.needCaller("api_usage"); {
	case err != nil:
		return err
	case req.preflight:
		return next.ServeHTTP(w, r)
	case !req.caller.Known():
		return problem.CredentialsMissing
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return problem.MethodNotAllowed("GET, HEAD")
	}
	now := time.Now()
	usage, err := adminapi.UsageOf(&req.budget, req.backend.store, req.caller.Account, req.plan, now, adminapi.MonthUntil(now))
	if err != nil {
		return asRefusal(err)
	}
	return writeJSON(w, usage)
}

func writeJSON(w http.ResponseWriter, v any) error {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(v) // fails only if the client has left
	return nil
}

// UnmarshalCaddyfile parses the directive:
//
//	api_usage <matcher>
func (h *Usage) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, nil, nil)
}

// Interface guards
var (
	_ caddy.Provisioner = (*Usage)(nil)
	_ directive         = (*Usage)(nil)
)
