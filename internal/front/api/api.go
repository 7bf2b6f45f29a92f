// Package api is Tollgate's admin API: its routes, and the JSON that they
// take and give. It does not decide who may call it.
package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// API serves the routes over a store and a config.
type API struct {
	Store         store.Store
	Keeper        *idempotency.Keeper
	Retrier       *background.Retrier
	Keyring       auth.Keyring
	DefaultScopes auth.DefaultScopes
	Plans         *plan.Set
	Rules         policy.Rules
	Sinks         []string
	// Warnings are the doubts about the config.
	Warnings []string

	Blocks *abuse.List
	// Forgive clears the counts behind a soft block.
	Forgive func(context.Context, abuse.Target)
	Shadow  *abuse.Shadow
	// ShadowConfigured is the config's value of the switch.
	ShadowConfigured bool

	Refusals *refusal.Log
	Eraser   *erasure.Eraser
	Census   *plan.Census
	// Stripe has no Client if the config has no API key. Unreported is nil unless it has a meter.
	Stripe     *stripe.Mirror
	Unreported *stripe.Summarizer

	// Memory belongs to the node.
	Memory *Memory
	// Sites holds where the config serves each.
	Sites map[signin.Site]*url.URL
	// Grace is the shortest of any api_billing, or nil if there is none. Metered says that there is an api_meter.
	Grace   *time.Duration
	Metered bool

	// Actor is who is calling, and SessionID their session, if it is one of Tollgate's own.
	Actor     audit.Actor
	SessionID string
	// LogChange, unless nil, is told of each export, and of each change that was made, or may
	// have been, with the ID of what it made.
	LogChange func(id string, err error)
}

// Route is one operation of the API.
type Route struct {
	Method, Path string
	// Query lists the query parameters that it takes. Any other is refused, since a
	// misspelt filter would select everything.
	Query []string
	// Status is that of a success.
	Status int
	handler
}

type handler struct {
	// Answer is the type of a success's body.
	Answer reflect.Type
	serve  func(*API, *http.Request) (any, error)
	// maxUpload, unless zero, bounds a body that is read as a stream.
	maxUpload int64
	// isLong says that it is long work for the store, as every listing is too.
	isLong bool
}

func answers[T any](serve func(*API, *http.Request) (T, error)) handler {
	return handler{Answer: reflect.TypeFor[T](), serve: func(api *API, r *http.Request) (any, error) { return serve(api, r) }}
}

func (h handler) uploading(maxBytes int64) handler {
	h.maxUpload = maxBytes
	return h
}

func (h handler) long() handler {
	h.isLong = true
	return h
}

func (route Route) run(api *API, r *http.Request) (any, error) {
	if route.isLong || slices.Contains(route.Query, "cursor") {
		r = r.WithContext(longwork.Context(r.Context()))
	}
	return route.serve(api, r)
}

var paged = []string{"limit", "cursor"}

// Routes lists every operation.
var Routes = []Route{
	{"GET", "/accounts", append([]string{"q"}, paged...), 200, answers((*API).listAccounts)},
	{"GET", "/accounts/{id}", nil, 200, answers((*API).getAccount)},
	{"PUT", "/accounts/{id}", nil, 200, answers((*API).putAccount)},
	{"PATCH", "/accounts/{id}", nil, 200, answers((*API).patchAccount)},
	{"DELETE", "/accounts/{id}", []string{"force"}, 200, answers((*API).eraseAccount).long()},
	{"DELETE", "/accounts/{id}/responses", nil, 200, answers((*API).dropResponses).long()},
	{"GET", "/accounts/{id}/invoices", paged, 200, answers((*API).listInvoices)},
	{"PUT", "/accounts/{id}/invoices/{invoice}", nil, 200, answers((*API).putInvoice)},
	{"POST", "/accounts/{id}/credits", nil, 200, answers((*API).grantCredits)},
	{"GET", "/accounts/{id}/credits", paged, 200, answers((*API).listGrants)},
	{"GET", "/accounts/{id}/usage", []string{"from", "to", "by"}, 200, answers((*API).getUsage).long()},
	{"POST", "/accounts/{id}/checkout", nil, 200, answers((*API).checkout)},
	{"POST", "/accounts/{id}/billing_portal", nil, 200, answers((*API).billingPortal)},
	{"POST", "/accounts/{id}/reports/{report}/resend", nil, 200, answers((*API).resendReport)},
	{"DELETE", "/accounts/{id}/reports/{report}", []string{"amount"}, 200, answers((*API).dismissReport)},
	{"GET", "/stripe/reports", append([]string{"account"}, paged...), 200, answers((*API).listReports)},
	{"POST", "/stripe/sync", nil, 200, answers((*API).syncStripe).long()},
	{"GET", "/usage", append([]string{"from", "to"}, paged...), 200, answers((*API).rankUsage)},

	{"GET", "/usage/summary", nil, 200, answers((*API).summarizeUsage)},
	{"POST", "/accounts/{id}/portal_link", nil, 200, answers((*API).portalLink)},
	{"POST", "/console_link", nil, 200, answers((*API).consoleLink)},
	{"POST", "/keys", nil, 201, answers((*API).createKey)},
	{"GET", "/keys", append([]string{"account"}, paged...), 200, answers((*API).listKeys)},
	{"GET", "/keys/{id}", nil, 200, answers((*API).getKey)},
	{"PATCH", "/keys/{id}", nil, 200, answers((*API).patchKey)},
	{"DELETE", "/keys/{id}", nil, 200, answers((*API).revokeKey)},
	{"POST", "/keys/{id}/rotate", nil, 201, answers((*API).rotateKey)},
	{"POST", "/keys/import", []string{"dry_run"}, 200, answers((*API).importKeys).long().uploading(maxKeyRowsSize)},

	{"POST", "/sessions", nil, 201, answers((*API).createSession)},
	{"GET", "/sessions", append([]string{"account", "subject"}, paged...), 200, answers((*API).listSessions)},
	{"DELETE", "/sessions", []string{"account", "subject"}, 200, answers((*API).deleteSessions).long()},
	{"DELETE", "/sessions/{id}", nil, 200, answers((*API).deleteSession)},

	{"GET", "/limits", limitSelectors, 200, answers((*API).getLimits)},
	{"DELETE", "/limits", limitSelectors, 200, answers((*API).resetLimits)},

	{"GET", "/operations", append([]string{"state"}, paged...), 200, answers((*API).listOperations)},
	{"PUT", "/operations/{id}", nil, 200, answers((*API).resolveOperation)},
	{"DELETE", "/operations/{id}", nil, 200, answers((*API).forgetOperation)},

	{"GET", "/refusals", append([]string{"request_id", "account"}, paged...), 200, answers((*API).listRefusals)},
	{"GET", "/audit", append([]string{"account"}, paged...), 200, answers((*API).listAudit)},

	{"GET", "/blocks", paged, 200, answers((*API).listBlocks)},
	{"POST", "/blocks", nil, 201, answers((*API).addBlocks)},
	{"DELETE", "/blocks/{id}", nil, 200, answers((*API).liftBlock)},
	{"GET", "/shadow", nil, 200, answers((*API).getShadow)},
	{"PUT", "/shadow", nil, 200, answers((*API).putShadow)},
	{"GET", "/shadow/events", paged, 200, answers((*API).listShadowEvents)},

	{"GET", "/events", nil, 200, answers((*API).getEvents)},
	{"GET", "/events/dead", paged, 200, answers((*API).listDead)},
	{"POST", "/events/redrive", nil, 200, answers((*API).redrive).long()},

	{"GET", "/health", nil, 200, answers((*API).health)},
	{"GET", "/export", nil, 200, answers((*API).export).long()},
	{"POST", "/import", nil, 200, answers((*API).importAll).long().uploading(maxExportSize)},
}

type apiKey struct{}

var mux = newMux()

func newMux() *http.ServeMux {
	mux := http.NewServeMux()
	methods := make(map[string][]string)
	for _, route := range Routes {
		mux.Handle(route.Method+" "+route.Path, route)
		methods[route.Path] = append(methods[route.Path], route.Method)
	}
	unmatched := http.NewServeMux()
	for path, allowed := range methods {
		unmatched.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			refuse(w, problem.MethodNotAllowed(strings.Join(allowed, ", ")))
		})
	}
	unmatched.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { refuse(w, notFound("route")) })
	mux.Handle("/", unmatched)
	return mux
}

// ServeHTTP serves a request whose path is relative to where the API is mounted.
func (api *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.Contains(r.URL.EscapedPath(), "//") || !strings.HasPrefix(r.URL.Path, "/") {
		refuse(w, notFound("route")) // the mux would redirect to a path outside the mount
		return
	}
	sent := r.URL
	r = r.WithContext(context.WithValue(r.Context(), apiKey{}, api))
	// The mux takes a segment of %2F for a trailing slash, so it is given each one escaped twice.
	segments := strings.Split(sent.EscapedPath(), "/")
	for i, segment := range segments {
		text, _ := url.PathUnescape(segment) // which EscapedPath has checked
		segments[i] = strings.ReplaceAll(url.PathEscape(text), ".", "%2E")
	}
	r.URL = &url.URL{Path: strings.Join(segments, "/"), RawQuery: sent.RawQuery}
	mux.ServeHTTP(w, r)
}

// unescapePathValues undoes the second escaping of the segments that the route names.
func (route Route) unescapePathValues(r *http.Request) {
	for segment := range strings.SplitSeq(route.Path, "/") {
		if name := strings.Trim(segment, "{}"); name != segment {
			text, _ := url.PathUnescape(r.PathValue(name))
			r.SetPathValue(name, text)
		}
	}
}

func (route Route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route.unescapePathValues(r)
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		refuse(w, invalid("the query is not valid: %v", err))
		return
	}
	for name := range query {
		if !slices.Contains(route.Query, name) {
			refuse(w, invalid("unknown query parameter %q", name))
			return
		}
	}
	if r.Body = http.MaxBytesReader(w, r.Body, cmp.Or(route.maxUpload, maxBodySize)); route.maxUpload > 0 {
		r.Body = steadyBody{r.Body, http.NewResponseController(w)}
	}
	api := r.Context().Value(apiKey{}).(*API)
	answer, err := route.run(api, r)
	stream, isExport := answer.(Stream)
	if api.LogChange != nil && (route.Method != http.MethodGet || isExport) && !errors.As(err, new(*problem.Problem)) {
		api.LogChange(madeID(answer), err)
	}
	if err != nil {
		if route.maxUpload > 0 {
			_, _ = io.Copy(io.Discard, r.Body) // a client that is still sending would miss the refusal
		}
		refuse(w, err)
		return
	}
	if w.Header().Set("Cache-Control", "no-store"); isExport {
		stream.serve(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	if health, ok := answer.(Health); ok && health.Error != "" {
		route.Status = http.StatusServiceUnavailable
	}
	w.WriteHeader(route.Status)
	_ = json.NewEncoder(w).Encode(answer) // fails only if the client has left
}

func madeID(answer any) string {
	switch answer := answer.(type) {
	case Key:
		return answer.ID
	case Session:
		return answer.ID
	case Block:
		return answer.ID
	case Granted:
		return answer.ID
	default:
		return ""
	}
}

func refuse(w http.ResponseWriter, err error) {
	AsProblem(err).Write(w, problem.RFC9457, w.Header().Get("X-Request-Id"))
}

// AsProblem returns the refusal for an operation's error.
func AsProblem(err error) *problem.Problem {
	p, ok := errors.AsType[*problem.Problem](err)
	switch {
	case ok:
	case errors.Is(err, auth.ErrKeyUnusable), errors.Is(err, billing.ErrTooManyUnpaid), errors.Is(err, erasure.ErrPending), errors.Is(err, abuse.ErrListFull):
		p = conflict("%v", err)
	case errors.As(err, new(*stripe.Error)):
		p = problem.StripeFailed(err)
	default:
		p = problem.New(http.StatusServiceUnavailable, problem.StoreUnavailable.Code, "The store failed: %v", err)
		p.RetryAfter = problem.StoreUnavailable.RetryAfter
	}
	return p
}

func invalid(format string, args ...any) error {
	return problem.New(http.StatusBadRequest, "invalid_request", format, args...)
}

// check turns the errors of a validation into a refusal.
func check(errs ...error) error {
	if err := errors.Join(errs...); err != nil {
		return invalid("%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return nil
}

func conflict(format string, args ...any) *problem.Problem {
	return problem.New(http.StatusConflict, "conflict", format, args...)
}

// notFound does not repeat the ID, which could be a secret sent in its place.
func notFound(what string) error {
	return problem.New(http.StatusNotFound, "not_found", "There is no such %s.", what)
}

func isNotFound(err error) bool {
	p, ok := errors.AsType[*problem.Problem](err)
	return ok && p.Status == http.StatusNotFound
}

// named makes the store's ErrNotFound say what was looked for.
func named(what string, err error) error {
	if errors.Is(err, storeerr.ErrNotFound) {
		return notFound(what)
	}
	return err
}
