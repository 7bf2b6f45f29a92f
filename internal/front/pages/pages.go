// Package pages serves the operator's console and the customers' portal. The pages hold no rule of their
// own about accounts, keys or money: each calls the operations in ops, as whoever has signed in.
package pages

import (
	"cmp"
	"context"
	"embed"
	"html/template"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

//go:embed static templates
var files embed.FS

var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("").Funcs(functions).ParseFS(files, "templates/*.html"))
})

// maxPartWait is how long a page waits for a part that reads every account, or that
// comes from Stripe. The page is then shown without that part.
const maxPartWait = 100 * time.Millisecond

// Site is a console or a portal.
type Site struct {
	Kind  signin.Site
	Title string
	// Prefix is the path of the first page as the handler gets it, with no slash at the end.
	Prefix string
	// Address is where browsers find the first page. Unless Fixed is set, the
	// address's host is only a guess, and the request's own host counts.
	Address *url.URL
	Fixed   bool
	// APIURL may be empty.
	APIURL string
	Log    *zap.Logger

	// Only a portal has these.
	Logo      *Logo
	DocsURL   string
	KeyPolicy ops.KeyPolicy
}

// route is a page, or with the method POST, what one of its forms does.
type route struct {
	pattern string
	// access is the least with which a visitor gets as far as serve. Each operation checks again for itself.
	access ops.Access
	serve  func(*visit)
	// from is the page that has the form. It is shown again if the form fails.
	from *formPage
	// notice, unless empty, leads back to that page once the form has succeeded, and names what the page then says.
	notice string
}

// formPage is a page that has forms. Each form's URL has the query that the page needs.
type formPage struct {
	path string
	show func(*visit)
}

type visitKey struct{}

var onSignIn = &formPage{"/sign-in", (*visit).signInPage}

var sharedRoutes = []route{
	{"GET /sign-in", ops.Stranger, (*visit).signInPage, nil, ""},
	{"POST /sign-in", ops.Stranger, (*visit).beginSignIn, onSignIn, ""},
	{"POST /sign-out", ops.KeyHolder, (*visit).signOut, nil, ""},
	{"GET /static/{name}", ops.Stranger, (*visit).static, nil, ""},
	{"/", ops.Stranger, func(v *visit) { v.fail(errNotFound) }, nil, ""},
}

var routesOf = map[signin.Site][]route{signin.Portal: portalRoutes, signin.Console: consoleRoutes}

var muxes = sync.OnceValue(func() map[signin.Site]*http.ServeMux {
	muxes := make(map[signin.Site]*http.ServeMux)
	for site, routes := range routesOf {
		muxes[site] = http.NewServeMux()
		for _, route := range slices.Concat(sharedRoutes, routes) {
			muxes[site].HandleFunc(route.pattern, func(_ http.ResponseWriter, r *http.Request) {
				v := r.Context().Value(visitKey{}).(*visit)
				v.r = r
				v.follow(route)
			})
		}
	}
	return muxes
})

// Serve answers a request. visitor is what the audit would record of it, apart from who has signed in.
func (s *Site) Serve(w http.ResponseWriter, r *http.Request, service *ops.Service, visitor audit.Actor) {
	s.setHeaders(w.Header(), service)
	v := &visit{Site: s, w: w, r: r, ops: service, Actor: ops.Actor{Actor: visitor, KeyPolicy: s.KeyPolicy}}
	within, ok := strings.CutPrefix(r.URL.Path, s.Prefix)
	within = cmp.Or(within, "/")
	if !ok || within != path.Clean("/"+within) { // the mux would redirect such a path to outside the prefix
		v.fail(errNotFound)
		v.showFailure()
		return
	}
	r = r.WithContext(context.WithValue(r.Context(), visitKey{}, v))
	r.URL = &url.URL{Path: within, RawQuery: r.URL.RawQuery}
	muxes()[s.Kind].ServeHTTP(w, r)
}

func (s *Site) setHeaders(h http.Header, service *ops.Service) {
	// A browser holds a form's redirect to form-action too, and a checkout can be on the seller's own domain.
	formAction := "'self'"
	if s.Kind == signin.Portal && service.Sells() {
		formAction += " https:"
		if strings.HasPrefix(service.StripeURL(), "http:") {
			formAction += " http:"
		}
	}
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "+
		"base-uri 'none'; frame-ancestors 'none'; form-action "+formAction)
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("X-Robots-Tag", "noindex")
}

// Patterns returns the routes of a site that need a sign-in, so that a test can try each.
func Patterns(site signin.Site) (patterns []string) {
	for _, route := range routesOf[site] {
		patterns = append(patterns, route.pattern)
	}
	return patterns
}
