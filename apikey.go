package tollgate

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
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

	// Accept JWTs too.
	JWT *JWTConfig `json:"jwt,omitempty"`

	// Accept sessions too.
	Session *SessionConfig `json:"session,omitempty"`

	app    *App
	header string
}

// CaddyModule returns the Caddy module information.
func (*Auth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_auth", New: func() caddy.Module { return new(Auth) }}
}

// Provision implements caddy.Provisioner.
func (h *Auth) Provision(ctx caddy.Context) (err error) {
	if h.app, err = appOf(ctx); err != nil {
		return err
	}
	h.app.auths = append(h.app.auths, h)
	if h.JWT != nil {
		if err := h.JWT.provision(); err != nil {
			return fmt.Errorf("jwt: %w", err)
		}
		if h.JWT.JWKSURL != "" && h.JWT.Audience == "" {
			ctx.Logger().Warn("with no audience, a JWT that the provider issued for any other application is accepted")
		}
	}
	if h.Session != nil {
		if err := h.Session.provision(h.app.Store); err != nil {
			return fmt.Errorf("session: %w", err)
		}
		warnOfLoggedHeader(ctx, h.Session.header)
	}
	err = errors.Join(h.compile(), h.Public.Provision(ctx))
	warnOfLoggedHeader(ctx, h.header)
	return err
}

// warnOfLoggedHeader is all that we can do: Caddy copies a request for its logs before any handler runs.
func warnOfLoggedHeader(ctx caddy.Context, name string) {
	if name != "" {
		ctx.Logger().Warn("Caddy's access and error logs print this header, with any credential in it, unless a log filter deletes it",
			zap.String("filter", "request>headers>"+name+" delete"))
	}
}

// Cleanup implements caddy.CleanerUpper.
func (h *Auth) Cleanup() error { return h.JWT.cleanup() }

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

var authDecisions = metrics.DecisionsOf("api_auth")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Auth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, authDecisions)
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
		if refusal := req.admitAnonymous(w, r); refusal != nil {
			return refusal
		}
	default:
		err := h.authenticate(req, r)
		if refusal, ok := errors.AsType[*problem.Problem](err); ok {
			return req.countRefusal(w, r, refusal)
		} else if err != nil {
			return err
		}
	}
	return next.ServeHTTP(w, r)
}

func (h *Auth) authenticate(req *request, r *http.Request) error {
	if req.tookForAnonymous != "" && !req.caller.Known() {
		return req.misplaced("%s ran before api_auth, and took a caller with a credential for anonymous: put api_auth before it", req.tookForAnonymous)
	}
	caller, err := h.identify(req, r)
	switch {
	case err != nil:
		return asRefusal(err)
	case !req.caller.Known():
		req.caller, req.plan = caller, h.app.plans.Of(caller.Account)
		req.setIdentityHeaders(r.Header)
		req.repl.Delete(userPlaceholder) // another handler's would hide ours
		req.log("account", caller.Account.ID)
		req.log("key_id", caller.KeyID)
	case caller.Account.ID != req.account() || !slices.Equal(caller.Roles, req.caller.Roles) || !slices.Equal(caller.Scopes, req.caller.Scopes):
		return req.misplaced("two api_auth directives read one credential differently: give them the same claims and fields")
	}
	if caller.Type == auth.Publishable && !h.AllowPublishable {
		return problem.PublishableRefused
	}
	return nil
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
//		jwt { ... }
//		session { ... }
//	}
func (h *Auth) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, h.compile, options{
		"header":            text(&h.Header),
		"allow_publishable": flag(&h.AllowPublishable),
		"allow_preflight":   flag(&h.AllowPreflight),
		"public":            list((*[]string)(&h.Public)),
		"keep_credentials":  flag(&h.KeepCredentials),
		"jwt": once(func(d *caddyfile.Dispenser) error {
			h.JWT = new(JWTConfig)
			return h.JWT.unmarshalCaddyfile(d)
		}),
		"session": once(func(d *caddyfile.Dispenser) error {
			h.Session = new(SessionConfig)
			return h.Session.unmarshalCaddyfile(d)
		}),
	})
}

// Interface guards
var (
	_ caddy.Provisioner  = (*Auth)(nil)
	_ caddy.CleanerUpper = (*Auth)(nil)
	_ directive          = (*Auth)(nil)
)
