package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Billing answers 402 to an account that is suspended, or has an invoice that is
// overdue. It must come after `api_auth`. Anonymous callers pass.
type Billing struct {
	// How long after its due date an unpaid invoice stops the account. Default: 7d.
	Grace *caddy.Duration `json:"grace,omitempty"`

	// Where a debtor can pay, sent as `dashboard_url`. Accepts placeholders.
	URL string `json:"url,omitempty"`

	// Let the retry of a keyed request get its stored response, in place of the
	// 402. Nothing is sent upstream or charged.
	AllowReplay bool `json:"allow_replay,omitempty"`

	directive
	grace         time.Duration
	pluginWarning sync.Once
}

// CaddyModule returns the Caddy module information.
func (*Billing) CaddyModule() caddy.ModuleInfo { return handlerInfo[Billing]("api_billing") }

// Provision implements caddy.Provisioner.
func (h *Billing) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		if h.app.grace == nil || h.grace < *h.app.grace {
			h.app.grace = &h.grace
		}
		h.app.billingURL = cmp.Or(h.app.billingURL, h.URL)
		h.app.allowsReplay = h.app.allowsReplay || h.AllowReplay
		return nil
	})
}

func (h *Billing) compile() error {
	h.grace = caddyconf.DurationOr(h.Grace, 7*24*time.Hour)
	return errors.Join(caddyconf.NotNegative("grace", h.grace), caddyconf.CheckPlaceholders(h.URL))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Billing) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Billing) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.RequireCaller("api_billing"); err != nil {
		return err
	}
	req.billing = h
	refusal := h.refusal(req)
	if refusal == nil {
		return h.proceed(req, w, r, next)
	}
	if h.AllowReplay && h.mayBeRetry(r) && h.cannotBeCarriedOut(req, r) {
		return req.PassToReplay(w, r, refusal, req.then(next))
	}
	return refusal
}

// refusal returns nil for a caller who owes nothing.
func (h *Billing) refusal(req *request) *problem.Problem {
	if !req.Caller.Known() {
		return nil
	}
	debt, owes := req.Caller.Account.OverdueBy(h.grace, time.Now(), req.Settings.Plans.NamesPrice)
	if !owes {
		return nil
	}
	return problem.PaymentRequired(debt.String(), req.repl.ReplaceKnown(h.URL, ""))
}

// mayBeRetry does not look for a key, which a directive on the way to api_idempotency could still set.
func (h *Billing) mayBeRetry(r *http.Request) bool {
	return slices.ContainsFunc(h.app.keyedMethods, func(m string) bool { return strings.EqualFold(m, r.Method) })
}

// cannotBeCarriedOut reports whether it is safe to pass a request on. The exchange can stop Caddy's
// handlers and ours, but not a plugin's. So in a config with a plugin, the request must be bound for
// an api_idempotency.
func (h *Billing) cannotBeCarriedOut(req *request, r *http.Request) bool {
	if !req.Settings.Plugins {
		return true
	}
	next, later := h.followers.Next(r)
	for routes.OnlyPassesOn(next) {
		if idempotency, ok := next.(*Idempotency); ok {
			key, _ := req.Key(r, &idempotency.rules) // a bad key counts as no key
			return key != ""
		}
		next, later = later.Next(r)
	}
	h.pluginWarning.Do(func() {
		h.log.Warn("allow_replay did not pass a request on, since a plugin's handler might have carried it out; " +
			"if api_idempotency covers such requests, write it in the same block as api_billing, " +
			"with no matcher but path or method")
	})
	return false
}

// dashboardURL returns the url of the last api_billing that the request has met.
func (req *request) dashboardURL() string {
	if req.billing == nil {
		return ""
	}
	return req.repl.ReplaceKnown(req.billing.URL, "")
}

// UnmarshalCaddyfile parses the directive:
//
//	api_billing [<matcher>] {
//		grace <duration>
//		url   <dashboard>
//		allow_replay
//	}
func (h *Billing) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"grace":        caddyconf.DurationOrZero(&h.Grace),
		"url":          caddyconf.Text(&h.URL),
		"allow_replay": caddyconf.Flag(&h.AllowReplay),
	})
}
