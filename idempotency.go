package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// Idempotency sends a request that has an idempotency key upstream at most once,
// and answers its retries with the stored response.
type Idempotency struct {
	// The methods that are covered. Default: POST, PATCH and DELETE.
	Methods []string `json:"methods,omitempty"`

	// The headers that may carry the key. Default: `Idempotency-Key` and
	// `X-Idempotency-Key`.
	Headers []string `json:"headers,omitempty"`

	// Answer 400 to a covered request that has no key.
	Required bool `json:"required,omitempty"`

	// How long a key is remembered after its request ends. Default: 24h.
	TTL caddy.Duration `json:"ttl,omitempty"`

	// Who shares keys: `account`, `key`, `public`, or text with placeholders. Each
	// lies within the caller's account and environment. Default: `account`.
	Scope string `json:"scope,omitempty"`

	// What a key gets when it comes with another request: `422`, `400`, or `replay`,
	// which forgives another body but never another method or URL. Default: `422`.
	OnMismatch string `json:"on_mismatch,omitempty"`

	// How long a duplicate waits for the first request, before it gets 409. Default: 5s.
	Wait *caddy.Duration `json:"wait,omitempty"`

	// How long after a node dies its running requests become unknown. The lease
	// is renewed while the upstream works. Default: 15s.
	Lease caddy.Duration `json:"lease,omitempty"`

	// How long the upstream call goes on after the client has left. Default: 5m.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// The upstream's statuses that free the key for a new execution, or `none`.
	// `5xx` leaves out 502 and 504. Default: 401, 408, 425, 429 and 5xx.
	ReleaseOn []string `json:"release_on,omitempty"`

	// What a retry gets when the outcome is unknown: 409 (`hold`), or a new
	// execution (`release`). Default: `hold`.
	OnUnknown string `json:"on_unknown,omitempty"`

	// What a keyed request gets while the store fails: 503 (`deny`), or sent on
	// with no protection (`allow`). Default: `deny`.
	OnStoreError string `json:"on_store_error,omitempty"`

	// The largest body, in bytes, of a keyed request. Default: 10 MiB.
	MaxRequestSize int64 `json:"max_request_size,omitempty"`

	// The largest response body, in bytes, that is stored. Default: 1 MiB.
	MaxResponseSize int64 `json:"max_response_size,omitempty"`

	directive
	rules        exchange.ClaimRules
	scopeByValue bool
	scopeWarning rate.Sometimes
}

// CaddyModule returns the Caddy module information.
func (*Idempotency) CaddyModule() caddy.ModuleInfo {
	return handlerInfo[Idempotency]("api_idempotency")
}

// Provision implements caddy.Provisioner.
func (h *Idempotency) Provision(ctx caddy.Context) error {
	h.scopeWarning.Interval = time.Minute
	return h.provision(ctx, h.compile, func() error {
		h.app.keyedMethods = append(h.app.keyedMethods, h.rules.Methods...)
		return h.app.Store.checkRecordSize(h.rules.MaxResponseSize)
	})
}

func (h *Idempotency) compile() error {
	h.rules = exchange.ClaimRules{
		Policy: idempotency.Policy{
			TTL:            cmp.Or(time.Duration(h.TTL), 24*time.Hour),
			Lease:          cmp.Or(time.Duration(h.Lease), 15*time.Second),
			Wait:           caddyconf.DurationOr(h.Wait, 5*time.Second),
			ReleaseUnknown: h.OnUnknown == "release",
			ForgiveContent: h.OnMismatch == "replay",
			MismatchStatus: http.StatusUnprocessableEntity,
		},
		Required:        h.Required,
		Scope:           h.Scope,
		FailOpen:        h.OnStoreError == "allow",
		Timeout:         cmp.Or(time.Duration(h.Timeout), exchange.DefaultTimeout),
		MaxRequestSize:  cmp.Or(h.MaxRequestSize, 10<<20),
		MaxResponseSize: cmp.Or(h.MaxResponseSize, 1<<20),
	}
	if h.OnMismatch == "400" {
		h.rules.MismatchStatus = http.StatusBadRequest
	}
	methods := caddyconf.ListOr(h.Methods, "POST", "PATCH", "DELETE")
	headers := caddyconf.ListOr(h.Headers, idempotency.KeyHeaders...)
	var scopeErr, methodErr, headerErr error
	h.scopeByValue, scopeErr = caddyconf.OneOfOrPlaceholder("scope", h.Scope, "account", "key", "public")
	h.rules.Methods, methodErr = caddyconf.Each(methods, caddyconf.Method)
	h.rules.Headers, headerErr = caddyconf.Each(headers, caddyconf.RequestHeader)
	return errors.Join(scopeErr, methodErr, headerErr, h.compileReleaseOn(),
		caddyconf.OneOf("on_mismatch", h.OnMismatch, "422", "400", "replay"),
		caddyconf.OneOf("on_unknown", h.OnUnknown, "hold", "release"),
		caddyconf.OneOf("on_store_error", h.OnStoreError, "deny", "allow"),
		caddyconf.Between("ttl", h.rules.TTL, time.Millisecond, 366*24*time.Hour),
		caddyconf.Lease(h.rules.Lease),
		caddyconf.NotNegative("wait", h.rules.Wait),
		caddyconf.NotNegative("timeout", h.rules.Timeout),
		caddyconf.Between("max_request_size", h.rules.MaxRequestSize, 1, buffer.MaxBodySize),
		caddyconf.Between("max_response_size", h.rules.MaxResponseSize, 1, buffer.MaxBodySize))
}

func (h *Idempotency) compileReleaseOn() (err error) {
	if slices.Equal(h.ReleaseOn, []string{"none"}) {
		return nil
	}
	h.rules.ReleaseOn, err = httpstatus.Parse(caddyconf.ListOr(h.ReleaseOn, "401", "408", "425", "429", "5xx"))
	if err != nil {
		return fmt.Errorf("release_on takes statuses, or none alone: %w", err)
	}
	if h.rules.ReleaseOn.HasSuccess() {
		return errors.New("release_on cannot name a success: every retry would run again")
	}
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Idempotency) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Idempotency) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	key, err := req.Key(r, &h.rules)
	switch {
	case err != nil && req.OnlyReplays():
		return exchange.ErrNoReplay
	case err != nil:
		return err
	case key == "":
		return h.proceed(req, w, r, next)
	}
	refusal := h.laterRefusal(req, r)
	keyed := exchange.Keyed{Rules: &h.rules, Key: key, OnlyReplay: refusal != nil || req.OnlyReplays()}
	if h.scopeByValue {
		keyed.Scope = caddyconf.Expand(req.repl, h.Scope)
	}
	free, err := req.NeedClaim(w, r, keyed)
	if errors.Is(err, exchange.ErrNoScope) {
		h.scopeWarning.Do(func() {
			h.log.Warn("refused a keyed request from an unknown caller with no Authorization header; " +
				"to accept such requests, set scope public or scope <placeholder>")
		})
		return problem.CredentialsMissing
	}
	if err != nil {
		return err
	}
	defer free()

	err = h.proceed(req, w, r, next)
	if refusal != nil && errors.Is(err, exchange.ErrNoReplay) {
		return refusal
	}
	if req.Replayed() {
		req.outcome = "replayed"
	}
	return err
}

// laterRefusal returns the 402 that an api_billing with allow_replay is about to give, so that no key is claimed first.
func (h *Idempotency) laterRefusal(req *request, r *http.Request) *problem.Problem {
	if !h.app.allowsReplay {
		return nil
	}
	for next, later := h.followers.Next(r); routes.OnlyPassesOn(next); next, later = later.Next(r) {
		if billing, ok := next.(*Billing); ok && billing.AllowReplay {
			return billing.refusal(req)
		}
	}
	return nil
}

// UnmarshalCaddyfile parses the directive:
//
//	api_idempotency [<matcher>] {
//		methods           <method>...
//		header            <name>...
//		required
//		ttl               <duration>
//		scope             account|key|public|<placeholder>
//		on_mismatch       422|400|replay
//		wait              <duration>
//		lease             <duration>
//		timeout           <duration>
//		release_on        <status>...|none
//		on_unknown        hold|release
//		on_store_error    deny|allow
//		max_request_size  <size>
//		max_response_size <size>
//	}
func (h *Idempotency) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"methods":           caddyconf.List(&h.Methods),
		"header":            caddyconf.List(&h.Headers),
		"required":          caddyconf.Flag(&h.Required),
		"ttl":               caddyconf.Duration(&h.TTL),
		"scope":             caddyconf.Text(&h.Scope),
		"on_mismatch":       caddyconf.Text(&h.OnMismatch),
		"wait":              caddyconf.DurationOrZero(&h.Wait),
		"lease":             caddyconf.Duration(&h.Lease),
		"timeout":           caddyconf.Duration(&h.Timeout),
		"release_on":        caddyconf.List(&h.ReleaseOn),
		"on_unknown":        caddyconf.Text(&h.OnUnknown),
		"on_store_error":    caddyconf.Text(&h.OnStoreError),
		"max_request_size":  caddyconf.Size(&h.MaxRequestSize),
		"max_response_size": caddyconf.Size(&h.MaxResponseSize),
	})
}
