package tollgate

import (
	"encoding/json"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Usage answers a GET with the caller's own plan, quota, credits and debt. It costs
// nothing, and comes before `api_billing`, so it works while they get 402.
// A publishable key gets 403.
type Usage struct {
	directive
}

// CaddyModule returns the Caddy module information.
func (*Usage) CaddyModule() caddy.ModuleInfo { return handlerInfo[Usage]("api_usage") }

// Provision implements caddy.Provisioner.
func (h *Usage) Provision(ctx caddy.Context) error { return h.provision(ctx) }

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Usage) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Usage) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	switch err := req.RequireCaller("api_usage"); {
	case err != nil:
		return err
	case req.Preflight():
		return next.ServeHTTP(w, r)
	case !req.Caller.Known():
		return problem.CredentialsMissing
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return problem.MethodNotAllowed("GET, HEAD")
	}
	if err := req.AdmitToUsage(); err != nil {
		return err
	}
	caller := ops.Actor{Actor: audit.Actor{Account: req.Account()}, Access: ops.KeyHolder}
	input := ops.GetAccountInput{Account: req.Account()}
	usage, err := h.app.operations(req.Node).GetMonthUsage(&req.Budget, caller, input)
	if err != nil {
		return exchange.AsRefusal(err)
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
	return caddyconf.Block(d, nil, nil)
}
