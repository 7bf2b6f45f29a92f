package tollgate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

const maxStripeEventSize = 1 << 20

// StripeWebhook takes Stripe's events, and keeps plans, invoices and subscriptions in
// step for the accounts whose `stripe_customer` matches. It grants the credits that are
// bought, and takes back the credits that are refunded. It comes before `api_auth`: an
// event's signature is its credential.
type StripeWebhook struct {
	// The endpoint's signing secrets, of which any one may match. Accept the
	// placeholders `{env.*}` and `{file.*}`.
	Secrets []string `json:"secrets"`

	// Apply test-mode events too. Without it they are acknowledged and ignored.
	TestMode bool `json:"test_mode,omitempty"`

	directive
	secrets []string
}

// CaddyModule returns the Caddy module information.
func (*StripeWebhook) CaddyModule() caddy.ModuleInfo {
	return handlerInfo[StripeWebhook]("api_stripe_webhook")
}

// Provision implements caddy.Provisioner.
func (h *StripeWebhook) Provision(ctx caddy.Context) error { return h.provision(ctx, h.loadSecrets) }

func (h *StripeWebhook) loadSecrets() (err error) {
	if len(h.Secrets) == 0 {
		return errors.New("give the endpoint's signing secret")
	}
	h.secrets, err = caddyconf.Each(h.Secrets, caddyconf.Secret)
	if err != nil {
		return fmt.Errorf("secret: %w", err)
	}
	if slices.ContainsFunc(h.secrets, stripe.IsOtherCredential) {
		h.app.warnings.Add("a secret of api_stripe_webhook is an API key or an endpoint's ID, which signs no event; " +
			"use the endpoint's signing secret, which starts with whsec_")
	}
	h.warnOfOtherMode()
	return nil
}

// warnOfOtherMode warns if the webhook and Stripe's API key are not both live, or both in test mode.
func (h *StripeWebhook) warnOfOtherMode() {
	client := h.app.stripe
	if client == nil || client.InTestMode() == h.TestMode {
		return
	}
	if h.TestMode {
		h.app.warnings.Add("stripe has a live api_key, and api_stripe_webhook has test_mode, " +
			"so test cards can buy real service; remove test_mode")
	} else {
		h.app.warnings.Add("stripe has a test-mode api_key, and api_stripe_webhook ignores test-mode events; " +
			"add to it: test_mode")
	}
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *StripeWebhook) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

// receipt is the answer to an event, which shows in Stripe's dashboard.
type receipt struct {
	Applied bool   `json:"applied"`
	Reason  string `json:"reason,omitempty"`
}

func (h *StripeWebhook) serve(req *request, w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	if r.Method != http.MethodPost {
		return problem.MethodNotAllowed(http.MethodPost)
	}
	body := buffer.Untrusted.For(req.Owner())
	if refusal := body.ReadBody(w, r, maxStripeEventSize, nil); refusal != nil {
		return refusal
	}
	defer body.Free()
	if err := stripe.Verify(r.Header.Get("Stripe-Signature"), body.Bytes, h.secrets, time.Now()); err != nil {
		return problem.SignatureInvalid(err)
	}

	err := h.apply(context.WithoutCancel(r.Context()), req, body.Bytes)
	if err == nil {
		return writeJSON(w, receipt{Applied: true})
	}
	if errors.As(err, new(*stripe.Error)) {
		return problem.StripeFailed(err)
	}
	skipped, isSkipped := errors.AsType[*stripe.Skipped](err)
	if !isSkipped {
		return exchange.AsRefusal(err)
	}
	// An event that no retry could help gets a 2xx, or Stripe would delay invoices.
	if skipped.Warning != "" {
		h.app.warnings.Add("%s", skipped.Warning)
		h.log.Warn("an event from Stripe was not applied",
			zap.String("event", stripe.IDOf(body.Bytes)), zap.String("reason", skipped.Reason))
	}
	return writeJSON(w, receipt{Reason: err.Error()})
}

// apply takes in an event whose signature has been verified.
func (h *StripeWebhook) apply(ctx context.Context, req *request, body []byte) error {
	event, err := stripe.Parse(body)
	if err != nil {
		return err
	}
	if !event.Livemode && !h.TestMode {
		return &stripe.Skipped{Reason: "a test-mode event applies only under the option test_mode"}
	}
	return h.app.mirror(req.Node).Apply(ctx, event)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_stripe_webhook <matcher> {
//		secret <whsec>...
//		test_mode
//	}
func (h *StripeWebhook) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, nil, caddyconf.Options{
		"secret":    caddyconf.List(&h.Secrets),
		"test_mode": caddyconf.Flag(&h.TestMode),
	})
}
