package tollgate

import (
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/config"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Billing answers 402 to an account that is suspended, or has an invoice that is
// overdue. It must come after `api_auth`. Anonymous callers pass.
type Billing struct {
	// How long after its due date an unpaid invoice stops the account. Default: 7d.
	Grace *caddy.Duration `json:"grace,omitempty"`

	// Where a debtor can pay, sent as `dashboard_url`. Accepts placeholders.
	URL string `json:"url,omitempty"`

	directive
	grace time.Duration
}

// CaddyModule returns the Caddy module information.
func (*Billing) CaddyModule() caddy.ModuleInfo { return handlerInfo[Billing]("api_billing") }

// Provision implements caddy.Provisioner.
func (h *Billing) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		if h.app.grace == nil || h.grace < *h.app.grace {
			h.app.grace = &h.grace
		}
		return nil
	})
}

func (h *Billing) compile() error {
	h.grace = config.DurationOr(h.Grace, 7*24*time.Hour)
	return errors.Join(config.NotNegative("grace", h.grace), config.CheckPlaceholders(h.URL))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Billing) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Billing) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.NeedCaller("api_billing"); err != nil {
		return err
	}
	if req.billing = h; req.Caller.Known() {
		if debt, owes := req.Caller.Account.OverdueBy(h.grace, time.Now(), req.Settings.Plans.NamesPrice); owes {
			return problem.PaymentRequired(debt.String(), req.dashboardURL())
		}
	}
	return next.ServeHTTP(w, r)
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
//	}
func (h *Billing) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return config.Block(d, h.compile, config.Options{
		"grace": config.DurationOrZero(&h.Grace),
		"url":   config.Text(&h.URL),
	})
}
