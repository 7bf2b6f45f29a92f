package tollgate

import (
	"errors"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/problem"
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

	// The caller's account needs every one of these features, from its plan or as its own.
	Features []string `json:"features,omitempty"`

	directive
	requirement auth.Requirement
}

// CaddyModule returns the Caddy module information.
func (*Require) CaddyModule() caddy.ModuleInfo { return handlerInfo[Require]("api_require") }

// Provision implements caddy.Provisioner.
func (h *Require) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		h.app.requiredFeatures = append(h.app.requiredFeatures, h.Features...)
		return nil
	})
}

func (h *Require) compile() error {
	h.requirement = auth.Requirement{Scopes: h.Scopes, Roles: h.Roles, Environment: auth.Environment(h.Environment)}
	for _, t := range h.Types {
		h.requirement.Types = append(h.requirement.Types, auth.Type(t))
	}
	return errors.Join(h.requirement.Validate(), account.ValidateFeatures(h.Features))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Require) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Require) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.RequireCaller("api_require"); err != nil {
		return err
	}
	if req.Preflight() {
		return next.ServeHTTP(w, r)
	}
	if refusal := h.requirement.Check(&req.Caller); refusal != nil {
		return refusal
	}
	if lacking := req.Plan.Lacks(h.Features); len(lacking) > 0 {
		plans := req.Settings.Plans.With(h.Features, req.Caller.Account)
		return problem.UpgradeRequired(lacking, plans, h.whereToBuy(req, r))
	}
	return next.ServeHTTP(w, r)
}

// whereToBuy returns the url of the request's api_billing, which usually has yet to run. Failing that, it
// returns the portal's page of plans, or else the url of any api_billing.
func (h *Require) whereToBuy(req *request, r *http.Request) string {
	billing := req.billing
	for next, later := h.followers.Next(r); billing == nil && next != nil; next, later = later.Next(r) {
		billing, _ = next.(*Billing)
	}
	if billing != nil && billing.URL != "" {
		return req.repl.ReplaceKnown(billing.URL, "")
	}
	if portal := h.app.addresses()[signin.Portal]; portal != nil {
		return portal.JoinPath("billing").String()
	}
	return req.repl.ReplaceKnown(h.app.billingURL, "")
}

// UnmarshalCaddyfile parses the directive:
//
//	api_require [<matcher>] {
//		scope       <scope>...
//		role        <role>...
//		type        <type>...
//		feature     <feature>...
//		environment live|sandbox
//	}
func (h *Require) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"scope":       caddyconf.List(&h.Scopes),
		"role":        caddyconf.List(&h.Roles),
		"type":        caddyconf.List(&h.Types),
		"feature":     caddyconf.List(&h.Features),
		"environment": caddyconf.Text(&h.Environment),
	})
}
