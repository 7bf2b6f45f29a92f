package tollgate

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// Require answers 403 to a caller who lacks what it lists, and 401 to an
// anonymous one. It must come after `api_auth`.
type Require struct {
	// The caller needs every one of these scopes.
	Scopes []string `json:"scopes,omitempty"`

	// The caller needs any one of these roles.
	Roles []string `json:"roles,omitempty"`

	// The credential must be of one of these types: `secret`, `publishable`,
	// `jwt` or `session`.
	Types []string `json:"types,omitempty"`

	// The credential must be of this environment: `live` or `sandbox`.
	Environment string `json:"environment,omitempty"`

	directive
	requirement auth.Requirement
}

// CaddyModule returns the Caddy module information.
func (*Require) CaddyModule() caddy.ModuleInfo { return handlerInfo[Require]("api_require") }

// Provision implements caddy.Provisioner.
func (h *Require) Provision(ctx caddy.Context) error { return h.provision(ctx, h.compile) }

func (h *Require) compile() error {
	h.requirement = auth.Requirement{Scopes: h.Scopes, Roles: h.Roles, Environment: auth.Environment(h.Environment)}
	for _, t := range h.Types {
		h.requirement.Types = append(h.requirement.Types, auth.Type(t))
	}
	return h.requirement.Validate()
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Require) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Require) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.RequireCaller("api_require"); err != nil {
		return err
	}
	if refusal := h.requirement.Check(&req.Caller); refusal != nil && !req.Preflight() {
		return refusal
	}
	return next.ServeHTTP(w, r)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_require [<matcher>] {
//		scope       <scope>...
//		role        <role>...
//		type        <type>...
//		environment live|sandbox
//	}
func (h *Require) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"scope":       caddyconf.List(&h.Scopes),
		"role":        caddyconf.List(&h.Roles),
		"type":        caddyconf.List(&h.Types),
		"environment": caddyconf.Text(&h.Environment),
	})
}
