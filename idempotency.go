package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"golang.org/x/net/http/httpguts"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

func init() {
	caddy.RegisterModule(new(Idempotency))
}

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

	app          *App
	log          *zap.Logger
	scopeWarning rate.Sometimes

	policy          idempotency.Policy
	methods         []string
	headers         []string
	scopeByValue    bool
	timeout         time.Duration
	maxRequestSize  int64
	maxResponseSize int64
}

// CaddyModule returns the Caddy module information.
func (*Idempotency) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_idempotency", New: func() caddy.Module { return new(Idempotency) }}
}

// Provision implements caddy.Provisioner.
func (h *Idempotency) Provision(ctx caddy.Context) (err error) {
	h.log, h.scopeWarning.Interval = ctx.Logger(), time.Minute
	if h.app, err = appOf(ctx); err != nil {
		return err
	}
	return errors.Join(h.compile(), h.app.Store.checkRecordSize(h.maxResponseSize))
}

const defaultCallTimeout = 5 * time.Minute

// Bounds on the options of leases and records.
const (
	minLease = 100 * time.Millisecond
	maxLease = time.Hour
	maxTTL   = 366 * 24 * time.Hour
)

func (h *Idempotency) compile() error {
	h.timeout = cmp.Or(time.Duration(h.Timeout), defaultCallTimeout)
	h.maxRequestSize = cmp.Or(h.MaxRequestSize, 10<<20)
	h.maxResponseSize = cmp.Or(h.MaxResponseSize, 1<<20)
	h.policy = idempotency.Policy{
		TTL:            cmp.Or(time.Duration(h.TTL), 24*time.Hour),
		Lease:          cmp.Or(time.Duration(h.Lease), 15*time.Second),
		Wait:           durationOr(h.Wait, 5*time.Second),
		ReleaseUnknown: h.OnUnknown == "release",
		ForgiveContent: h.OnMismatch == "replay",
		MismatchStatus: http.StatusUnprocessableEntity,
	}
	if h.OnMismatch == strconv.Itoa(http.StatusBadRequest) {
		h.policy.MismatchStatus = http.StatusBadRequest
	}
	var scopeErr error
	h.scopeByValue, scopeErr = oneOfOrPlaceholder("scope", h.Scope, "account", "key", "public")
	return errors.Join(scopeErr, h.compileMethods(), h.compileHeaders(), h.compileReleaseOn(),
		oneOf("on_mismatch", h.OnMismatch, "422", "400", "replay"),
		oneOf("on_unknown", h.OnUnknown, "hold", "release"),
		oneOf("on_store_error", h.OnStoreError, "deny", "allow"),
		between("ttl", h.policy.TTL, time.Millisecond, maxTTL),
		between("lease", h.policy.Lease, minLease, maxLease),
		notNegative("wait", h.policy.Wait),
		notNegative("timeout", h.timeout),
		between("max_request_size", h.maxRequestSize, 1, buffer.MaxBodySize),
		between("max_response_size", h.maxResponseSize, 1, buffer.MaxBodySize))
}

func (h *Idempotency) compileMethods() error {
	h.methods = nil
	for _, method := range listOr(h.Methods, http.MethodPost, http.MethodPatch, http.MethodDelete) {
		// A misspelt method would leave the real one unprotected, unnoticed.
		method = strings.ToUpper(method)
		if err := oneOf("a method", method, "POST", "PUT", "PATCH", "DELETE", "GET", "HEAD", "OPTIONS"); err != nil {
			return err
		}
		h.methods = append(h.methods, method)
	}
	return nil
}

func (h *Idempotency) compileHeaders() error {
	h.headers = nil
	for _, header := range listOr(h.Headers, resendHeaders...) {
		name, err := headerName(header)
		if err != nil {
			return err
		}
		h.headers = append(h.headers, name)
	}
	return nil
}

func (h *Idempotency) compileReleaseOn() (err error) {
	if !slices.Equal(h.ReleaseOn, []string{"none"}) {
		h.policy.ReleaseOn, err = idempotency.ParseStatuses(listOr(h.ReleaseOn, "401", "408", "425", "429", "5xx"))
	}
	for _, status := range h.policy.ReleaseOn {
		if status < 3 || 100 <= status && status < 300 {
			return errors.New("release_on cannot name a success: every retry would run again")
		}
	}
	if err != nil {
		return fmt.Errorf("release_on takes statuses, or none alone: %w", err)
	}
	return nil
}

func listOr(list []string, fallback ...string) []string {
	if len(list) == 0 {
		return fallback
	}
	return list
}

var idempotencyDecisions = metrics.DecisionsOf("api_idempotency")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Idempotency) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, idempotencyDecisions)
}

func (h *Idempotency) covers(req *request, r *http.Request) bool {
	// Go's server passes on a method in any letter case, and some upstreams accept it.
	return slices.ContainsFunc(h.methods, func(m string) bool { return strings.EqualFold(m, r.Method) }) &&
		!req.claimed && !req.preflight &&
		(r.Method != http.MethodGet || !httpguts.HeaderValuesContainsToken(r.Header["Upgrade"], "websocket"))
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
	return parseBlock(d, h.compile, options{
		"methods":           list(&h.Methods),
		"header":            list(&h.Headers),
		"required":          flag(&h.Required),
		"ttl":               duration(&h.TTL),
		"scope":             text(&h.Scope),
		"on_mismatch":       text(&h.OnMismatch),
		"wait":              durationOrZero(&h.Wait),
		"lease":             duration(&h.Lease),
		"timeout":           duration(&h.Timeout),
		"release_on":        list(&h.ReleaseOn),
		"on_unknown":        text(&h.OnUnknown),
		"on_store_error":    text(&h.OnStoreError),
		"max_request_size":  size(&h.MaxRequestSize),
		"max_response_size": size(&h.MaxResponseSize),
	})
}

// Interface guards
var (
	_ caddy.Provisioner = (*Idempotency)(nil)
	_ directive         = (*Idempotency)(nil)
)
