package tollgate

import (
	"context"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/node"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Admin serves Tollgate's admin API, over every account, to callers who have the
// role `admin`. It must come after `api_auth`. It logs each change with who made it.
type Admin struct {
	// The path under which the routes are, such as `/admin`. Default: none. In a
	// Caddyfile, the default is what a path matcher has before its `/*`.
	Prefix string `json:"prefix,omitempty"`

	directive
}

// Whatever role it was given, a publishable key is in every visitor's browser, and a
// sandbox key is not guarded as well as a key that can mint live keys must be.
var adminRequirement = auth.Requirement{
	Roles:       []string{"admin"},
	Types:       []auth.Type{auth.Secret, auth.JWT, auth.Session},
	Environment: auth.Live,
}

// CaddyModule returns the Caddy module information.
func (*Admin) CaddyModule() caddy.ModuleInfo { return handlerInfo[Admin]("api_admin") }

// Provision implements caddy.Provisioner.
func (h *Admin) Provision(ctx caddy.Context) error { return h.provision(ctx, h.check) }

func (h *Admin) check() error {
	return caddyconf.Prefix(h.Prefix)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Admin) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Admin) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.RequireCaller("api_admin"); err != nil {
		return err
	}
	if req.Preflight() {
		return next.ServeHTTP(w, r)
	}
	if refusal := adminRequirement.Check(&req.Caller); refusal != nil {
		return refusal
	}
	who := audit.Actor{
		Via:       "api_admin",
		Account:   req.Account(),
		KeyID:     req.Caller.KeyID,
		Subject:   req.Caller.Subject,
		IP:        req.ClientIP,
		RequestID: req.ID,
	}
	handler := &api.Handler{
		Ops:   h.app.operations(req.Node),
		Actor: ops.Actor{Actor: who, Access: ops.Operator, SessionID: req.Caller.SessionID},
		LogChange: func(id string, err error) {
			h.log.Info("admin change",
				zap.String("method", r.Method), zap.String("uri", r.URL.RequestURI()),
				zap.String("id", id), zap.Error(err),
				zap.String("account", who.Account), zap.String("subject", who.Subject),
				zap.String("key_id", who.KeyID), zap.String("request_id", who.RequestID))
		},
	}
	http.StripPrefix(strings.TrimSuffix(h.Prefix, "/"), handler).ServeHTTP(w, r)
	return nil
}

// UnmarshalCaddyfile parses the directive:
//
//	api_admin [<matcher>] {
//		prefix <path>
//	}
func (h *Admin) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.check, caddyconf.Options{"prefix": caddyconf.Text(&h.Prefix)})
}

func parseAdmin(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	return caddyconf.Route(h, &Admin{Prefix: caddyconf.MatchedPrefix(h)}, func() {})
}

const adminPrefix = "/tollgate"

// adminEndpoint serves Tollgate's admin API under /tollgate/ on Caddy's admin endpoint.
type adminEndpoint struct{}

// CaddyModule returns the Caddy module information.
func (adminEndpoint) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.tollgate", New: func() caddy.Module { return new(adminEndpoint) }}
}

// Routes implements caddy.AdminRouter.
func (adminEndpoint) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{Pattern: adminPrefix + "/", Handler: caddy.AdminHandlerFunc(serveAdmin)}}
}

// serveAdmin finds the app for each request, because after a failed reload the
// router belongs to the config that failed.
func serveAdmin(w http.ResponseWriter, r *http.Request) error {
	app := activeApp()
	if app == nil {
		refusal := problem.New(http.StatusNotFound, "not_found", "The running config does not use Tollgate.")
		refusal.Write(w, problem.RFC9457, "")
		return nil
	}
	n := app.node.Acquire()
	defer app.node.Release()
	if err := app.node.Open(n); err != nil {
		return err
	}
	who := audit.Actor{Via: "admin_endpoint"}
	who.IP, _, _ = net.SplitHostPort(r.RemoteAddr) // a unix socket has no address
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		who.Subject = r.TLS.PeerCertificates[0].Subject.String()
	}
	handler := &api.Handler{Ops: app.operations(n), Actor: ops.Actor{Actor: who, Access: ops.Operator}}
	http.StripPrefix(adminPrefix, handler).ServeHTTP(w, r)
	return nil
}

// operations returns the operations on an open node, under this config.
func (a *App) operations(n *node.Node) *ops.Service {
	services := ops.Node{
		Keeper:     n.Keeper,
		Retrier:    n.Retrier,
		Blocks:     n.Blocks,
		Shadow:     n.Shadow,
		Refusals:   &n.Refusals,
		Eraser:     n.Eraser,
		Census:     n.Census.Load(),
		Stripe:     a.mirror(n),
		Unreported: n.Unreported.Load(),
		Memory:     node.Attached[ops.Memory](n),
		Forgive: func(ctx context.Context, t abuse.Target) {
			for _, g := range a.guards {
				n.Failures(g, false).Forgive(ctx, g.Suspect(t.Kind, t.Value))
			}
		},
	}
	config := ops.Config{
		Keyring:          a.keyring,
		DefaultScopes:    a.defaultScopes,
		Plans:            a.settings.Plans,
		Rules:            a.rules,
		Warnings:         a.warnings.All(),
		ShadowConfigured: a.Shadow,
		Sites:            a.addresses(),
		Grace:            a.grace,
		Metered:          a.metered,
		Prices:           &a.prices,
	}
	for _, sink := range a.sinks {
		config.Sinks = append(config.Sinks, sink.Name)
	}
	return ops.New(n.Store, services, config, time.Now)
}
