package tollgate

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func init() {
	caddy.RegisterModule(new(Auth))
}

// Auth lets in only callers with a good credential, and tells the upstream who
// they are in `Tollgate-*` headers, which no client can set or remove.
type Auth struct {
	// A header to read the API key from. `Authorization: Bearer` always works.
	Header string `json:"header,omitempty"`

	// Accept publishable keys, which otherwise get 403.
	AllowPublishable bool `json:"allow_publishable,omitempty"`

	// Pass CORS preflights on as anonymous. Anyone can send one, so turn this on
	// only if the upstream does nothing on OPTIONS.
	AllowPreflight bool `json:"allow_preflight,omitempty"`

	// Paths that pass as anonymous. They match as in Caddy's path matcher.
	Public caddyhttp.MatchPath `json:"public,omitempty"`

	// Send the credential upstream too. By default it is removed.
	KeepCredentials bool `json:"keep_credentials,omitempty"`

	app    *App
	header string
}

// CaddyModule returns the Caddy module information.
func (*Auth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_auth", New: func() caddy.Module { return new(Auth) }}
}

// Provision implements caddy.Provisioner.
func (h *Auth) Provision(ctx caddy.Context) (err error) {
	if err := errors.Join(h.compile(), h.Public.Provision(ctx)); err != nil {
		return err
	}
	if h.header != "" {
		// Caddy copies the request for its logs before any handler runs.
		ctx.Logger().Warn("Caddy's access and error logs print this header, with the key in it, unless a log filter deletes it",
			zap.String("filter", "request>headers>"+h.header+" delete"))
	}
	h.app, err = appOf(ctx)
	return err
}

func (h *Auth) compile() (err error) {
	if h.Header != "" {
		if h.header, err = headerName(h.Header); h.header == "Authorization" {
			err = errors.New("the Authorization header is always read, as a Bearer token; name another header")
		}
	}
	return errors.Join(err, validatePaths(h.Public))
}

func validatePaths(paths []string) error {
	for _, path := range paths {
		if path == "" || strings.IndexByte("/*{", path[0]) < 0 {
			return fmt.Errorf("the path %q can never match: start it with / or *", path)
		}
	}
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Auth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve)
}

func (h *Auth) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if hasDotSegment(originalRequest(r).URL.Path) || hasDotSegment(r.URL.Path) {
		return problem.PathInvalid
	}
	req.identified = true
	public, err := h.Public.MatchWithError(r)
	switch {
	case err != nil:
		return err
	case h.AllowPreflight && isPreflight(r):
		req.preflight = true
		h.withholdKey(req, r)
	// Some servers cut a path at a semicolon, which makes /admin;.css a match for *.css.
	case public && !strings.ContainsAny(r.URL.Path, `;\`):
		h.withholdKey(req, r)
	default:
		if err := h.authenticate(req, r); err != nil {
			return err
		}
	}
	return next.ServeHTTP(w, r)
}

func (h *Auth) authenticate(req *request, r *http.Request) error {
	// An earlier api_auth may know the caller, and have removed the credential.
	if !req.caller.Known() {
		if req.tookForAnonymous != "" {
			return req.misplaced("%s ran before api_auth, and took a caller with a credential for anonymous: put api_auth before it", req.tookForAnonymous)
		}
		caller, err := h.identify(req, r)
		if err != nil {
			return asRefusal(err)
		}
		req.caller, req.plan = caller, h.app.plans.Of(caller.Account)
		req.setIdentityHeaders(r.Header)
		req.repl.Set("http.auth.user.id", caller.Account.ID)
	}
	if req.caller.Type == auth.Publishable && !h.AllowPublishable {
		return problem.PublishableRefused
	}
	return nil
}

func (h *Auth) identify(req *request, r *http.Request) (auth.Caller, error) {
	key, ok := h.keyIn(r.Header)
	switch {
	case !ok:
		return auth.Caller{}, problem.KeyInvalid
	case key != "":
		h.removeKey(r.Header, key)
	case req.credential != "":
		key = req.credential
	case isPreflight(r):
		return auth.Caller{}, problem.PreflightRefused
	default:
		return auth.Caller{}, problem.CredentialsMissing
	}
	return h.app.keyring.Authenticate(&req.budget, req.backend.store, key, time.Now())
}

// keyIn returns the API key that a request presents, if any. It fails if the key's
// header is repeated, where the upstream might read the value that we did not.
func (h *Auth) keyIn(header http.Header) (key string, ok bool) {
	if values := header[h.header]; len(values) > 1 || len(values) == 1 && values[0] != "" {
		return values[0], len(values) == 1
	}
	return bearerToken(header), len(header["Authorization"]) <= 1
}

func bearerToken(header http.Header) string {
	if values := header["Authorization"]; len(values) > 0 {
		if scheme, token, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Bearer") {
			return strings.TrimLeft(token, " ")
		}
	}
	return ""
}

// removeKey removes the headers that carry key. Other credentials are the upstream's.
func (h *Auth) removeKey(header http.Header, key string) {
	if h.KeepCredentials {
		return
	}
	if bearerToken(header) == key {
		delete(header, "Authorization")
	}
	if slices.Contains(header[h.header], key) {
		delete(header, h.header)
	}
}

// withholdKey keeps an API key from the upstream on a request that passes as
// anonymous. A bearer token that does not look like a key may be the upstream's own.
func (h *Auth) withholdKey(req *request, r *http.Request) {
	key, _ := h.keyIn(r.Header)
	if _, _, prefixed := auth.Prefix(key); prefixed || key != bearerToken(r.Header) || h.app.keyring[auth.HashOf(key)] != nil {
		h.removeKey(r.Header, key)
		req.credential = key
	}
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.ContentLength == 0 &&
		r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// hasDotSegment reports whether a decoded path has a segment that some server
// reads as "." or "..". Caddy's matchers see the path with those resolved, and the
// upstream gets it as it came, so /public/../admin could be two different places.
func hasDotSegment(path string) bool {
	if !strings.Contains(path, ".") {
		return false
	}
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

// originalRequest returns the method and URL as the client sent them, before any rewrite.
func originalRequest(r *http.Request) http.Request {
	return r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_auth [<matcher>] {
//		header <name>
//		allow_publishable
//		allow_preflight
//		public <path>...
//		keep_credentials
//	}
func (h *Auth) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, h.compile, options{
		"header":            text(&h.Header),
		"allow_publishable": flag(&h.AllowPublishable),
		"allow_preflight":   flag(&h.AllowPreflight),
		"public":            list((*[]string)(&h.Public)),
		"keep_credentials":  flag(&h.KeepCredentials),
	})
}

// Interface guards
var (
	_ caddy.Provisioner = (*Auth)(nil)
	_ directive         = (*Auth)(nil)
)
