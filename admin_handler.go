package tollgate

import (
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

func init() {
	caddy.RegisterModule(new(Admin))
}

// Admin serves Tollgate's admin API, over every account, to callers who have the
// role `admin`. It must come after `api_auth`. It logs each change with who made it.
type Admin struct {
	// The path under which the routes are, such as `/admin`. Default: none. In a
	// Caddyfile, the default is what a path matcher has before its `/*`.
	Prefix string `json:"prefix,omitempty"`

	app *App
	log *zap.Logger
}

// Whatever role it was given, a publishable key is in every visitor's browser, and a
// sandbox key is not guarded as one that can mint live keys must be.
var adminRequirement = auth.Requirement{Roles: []string{"admin"}, Types: []auth.Type{auth.Secret, auth.JWT, auth.Session}, Environment: auth.Live}

// CaddyModule returns the Caddy module information.
func (*Admin) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_admin", New: func() caddy.Module { return new(Admin) }}
}

// Provision implements caddy.Provisioner.
func (h *Admin) Provision(ctx caddy.Context) (err error) {
	h.log = ctx.Logger()
	h.app, err = appOf(ctx)
	return errors.Join(err, h.check())
}

func (h *Admin) check() error {
	if h.Prefix != "" && h.Prefix[0] != '/' || strings.Contains(h.Prefix, "*") {
		return errors.New("the prefix must be a path with no wildcard")
	}
	return nil
}

var adminDecisions = metrics.DecisionsOf("api_admin")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Admin) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, adminDecisions)
}

func (h *Admin) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.needCaller("api_admin"); err != nil {
		return err
	}
	if req.preflight {
		return next.ServeHTTP(w, r)
	}
	if refusal := adminRequirement.Check(&req.caller); refusal != nil {
		return refusal
	}
	api := h.app.adminAPI(req.backend)
	api.Audit = func(id string, err error) {
		h.log.Info("admin change",
			zap.String("method", r.Method), zap.String("uri", r.URL.RequestURI()), zap.String("id", id), zap.Error(err),
			zap.String("account", req.account()), zap.String("subject", req.caller.Subject), zap.String("key_id", req.caller.KeyID),
			zap.String("request_id", req.id))
	}
	http.StripPrefix(strings.TrimSuffix(h.Prefix, "/"), api).ServeHTTP(w, r)
	return nil
}

// UnmarshalCaddyfile parses the directive:
//
//	api_admin [<matcher>] {
//		prefix <path>
//	}
func (h *Admin) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, h.check, options{"prefix": text(&h.Prefix)})
}

func parseAdmin(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	handler := new(Admin)
	if h.Next(); h.NextArg() && strings.HasPrefix(h.Val(), "/") {
		handler.Prefix = strings.TrimRight(h.Val(), "/*")
	}
	h.Reset()
	return parseRoute(h, handler, func() {})
}

// Interface guards
var (
	_ caddy.Provisioner = (*Admin)(nil)
	_ directive         = (*Admin)(nil)
)
