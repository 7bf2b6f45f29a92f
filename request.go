package tollgate

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/gate"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	requestVar      = "tollgate"
	userPlaceholder = "http.auth.user.id"

	requestIDHeader    = "X-Request-Id"
	maxRequestIDLength = 128
)

// request is what Tollgate's handlers share about one HTTP request.
type request struct {
	id   string
	repl *caddy.Replacer
	// logFields is nil if the server keeps no access log.
	logFields *caddyhttp.ExtraLogFields
	// backend is set while a handler of ours is running.
	backend *backend
	// budget is the context of store calls that come before the upstream's.
	budget store.Budget
	writer responseWriter
	values headerValues

	// identified is set once api_auth has run, even if the caller is anonymous.
	identified bool
	preflight  bool
	caller     auth.Caller
	plan       *policy.Plan
	// credential is what api_auth took off the request, kept for another api_auth.
	credential credential
	// tookForAnonymous names a directive that has acted as if there were no caller.
	tookForAnonymous string

	limits admissions
	// A guard with the shadow option is tried beside the others, and stands in for none.
	enforced, tried watch
	badCredential   bool

	billing *Billing
	bill    *bill
	// claimed is set once api_idempotency has sent the request on, and attempting
	// while it has yet to store how that ended.
	claimed, attempting bool
	replayed            bool

	// refused is set when one of our handlers has ended the request itself.
	refused bool
	refusal *problem.Problem
	// outcome is that of the running handler, unless it allows the request. logged is
	// set once the access log has one.
	outcome string
	logged  bool
}

// String keeps the credential out of the placeholder {http.vars.tollgate}.
func (req *request) String() string { return req.id }

// step is a handler's own work. It refuses a request by returning a *problem.Problem.
type step func(*request, http.ResponseWriter, *http.Request, caddyhttp.Handler) error

// serve runs one handler's step. The first to run readies the request.
func (a *App) serve(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler, step step, decisions *metrics.Decisions) error {
	req := a.requestOf(w, r)
	if req.backend == nil {
		req.backend = a.backend.acquire()
		defer func() {
			req.backend = nil
			a.backend.release()
		}()
		req.writer = responseWriter{caddyhttp.ResponseWriterWrapper{ResponseWriter: w}, req}
		w = &req.writer
	}
	defer req.conclude(decisions)   // also when the proxy panics, as a response breaks off
	if req.backend.open(a) != nil { // Start reports why
		return a.refuse(req, w, problem.StoreUnavailable)
	}
	err := step(req, w, r, next)
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return a.refuse(req, w, p)
	}
	return err
}

// conclude counts the decision of a handler that is returning. The innermost returns
// first, and only that one can have done anything but let the request through.
func (req *request) conclude(decisions *metrics.Decisions) {
	outcome := cmp.Or(req.outcome, metrics.Allowed)
	decisions.Count(outcome)
	if req.outcome != "" || !req.logged {
		req.log("decision", outcome)
	}
	req.outcome, req.logged = "", true
}

func (a *App) requestOf(w http.ResponseWriter, r *http.Request) *request {
	if ours, ok := w.(*responseWriter); ok { // which is quicker than the context
		return ours.req
	}
	if req, ok := caddyhttp.GetVar(r.Context(), requestVar).(*request); ok {
		return req
	}
	return a.newRequest(w, r)
}

func (a *App) newRequest(w http.ResponseWriter, r *http.Request) *request {
	ctx := r.Context()
	req := &request{
		id:     requestID(r),
		repl:   ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer),
		caller: auth.Caller{Type: auth.Anonymous},
		plan:   a.plans.Of(nil),
	}
	caddyhttp.SetVar(ctx, requestVar, req)
	req.repl.Map(req.placeholder)

	removeForgeries(r)
	r.Header[requestIDHeader], w.Header()[requestIDHeader] = req.values.of(req.id), req.values.of(req.id)
	if serverOf(r).Logs != nil {
		req.logFields = ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields)
	}
	req.log("request_id", req.id)
	return req
}

// requestID returns the ID that a trusted proxy gave the request, or a new one.
func requestID(r *http.Request) string {
	given := r.Header[requestIDHeader]
	if len(given) == 1 && given[0] != "" && len(given[0]) <= maxRequestIDLength && viaTrustedProxy(r) &&
		!strings.ContainsFunc(given[0], func(r rune) bool { return r <= ' ' || r > '~' }) {
		return given[0]
	}
	// A version 4 UUID. It is no secret, and the runtime's generator is much the quicker.
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:], rand.Uint64()&^0xf000|0x4000)
	binary.BigEndian.PutUint64(id[8:], rand.Uint64()>>2|1<<63)
	return id.String()
}

func viaTrustedProxy(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

func serverOf(r *http.Request) *caddyhttp.Server {
	return r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
}

// clientIP returns the client's address, as Caddy has determined it.
func (a *App) clientIP(r *http.Request) string {
	if viaTrustedProxy(r) && serverOf(r).TrustedProxiesStrict == 0 {
		a.forgeableIPWarning.Do(func() {
			a.log.Warn("clients can choose the address that they are counted by, through X-Forwarded-For; turn on trusted_proxies_strict")
		})
	}
	ip, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	return ip
}

// log sets a field of the request's line in the access log.
func (req *request) log(name, value string) {
	if req.logFields != nil && value != "" {
		req.logFields.Set(zap.String(name, value))
	}
}

// refuse ends a request with p, in the configured format.
func (a *App) refuse(req *request, w http.ResponseWriter, p *problem.Problem) error {
	req.refused, req.refusal, req.outcome = true, p, p.Code
	if a.format == problem.Caddy {
		p.SetHeaders(w.Header())
		return caddyhttp.Error(p.Status, errors.New(p.Message))
	}
	p.Write(w, a.format, req.id)
	return nil
}

// withdraw puts a refusal in place of a response whose record could not be stored,
// or breaks it off if the client has a part of it.
func withdraw(w *gate.Writer, p *problem.Problem) error {
	if !w.Discard() {
		panic(http.ErrAbortHandler)
	}
	return p
}

func readBody(w http.ResponseWriter, r *http.Request, memory *buffer.Memory, limit int64) (*buffer.Buffer, *problem.Problem) {
	body, refusal := memory.ReadBody(r, limit)
	if refusal != nil && r.ProtoMajor == 1 {
		// Otherwise the server waits for more of the body before it answers.
		w.Header().Set("Connection", "close")
	}
	return body, refusal
}

// asRefusal returns the refusal for an error from a rule that uses the store.
// The store has logged its own failure, and the caller is not told of its details.
func asRefusal(err error) *problem.Problem {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return p
	}
	return problem.StoreUnavailable
}

// needCaller fails a request that reaches the named directive before api_auth.
func (req *request) needCaller(directive string) error {
	if req.identified {
		return nil
	}
	return req.misplaced("%s needs to know the caller, but api_auth has not run for this request: put api_auth before it, with a matcher that covers it", directive)
}

// misplaced fails a request that meets the directives in an order that is not safe. Caddy logs the error.
func (req *request) misplaced(format string, args ...any) error {
	req.refused, req.outcome = true, "misconfigured"
	return caddyhttp.Error(http.StatusInternalServerError, fmt.Errorf(format, args...))
}

var ourPlaceholder = regexp.MustCompile(`\{(http\.tollgate\.[^}]*)}`)

// checkPlaceholders refuses a misspelt placeholder of ours, which would always be empty.
func checkPlaceholders(template string) error {
	req := request{plan: new(policy.Plan)}
	for _, match := range ourPlaceholder.FindAllStringSubmatch(template, -1) {
		if _, known := req.placeholder(match[1]); !known {
			return fmt.Errorf("there is no placeholder %s", match[0])
		}
	}
	return nil
}

// placeholder gives the values of {http.tollgate.*}, when they are asked for.
func (req *request) placeholder(key string) (any, bool) {
	if key == userPlaceholder && req.caller.Known() {
		return req.account(), true
	}
	name, ok := strings.CutPrefix(key, "http.tollgate.")
	if !ok {
		return nil, false
	}
	for _, field := range identityFields {
		if field.placeholder == name {
			return field.value(req), true
		}
	}
	var refusal problem.Problem
	if req.refusal != nil {
		refusal = *req.refusal
	}
	switch name {
	case "request_id":
		return req.id, true
	case "error.code":
		return refusal.Code, true
	case "error.message":
		return refusal.Message, true
	case "error.dashboard_url":
		return refusal.DashboardURL, true
	}
	return nil, false
}
