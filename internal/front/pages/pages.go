// Package pages serves the operator's console and the customers' portal. They hold no rule of their
// own about accounts, keys or money: each page calls the admin API's operations, as whoever has signed in.
package pages

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"fmt"
	"html/template"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/background/cached"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

//go:embed static templates
var files embed.FS

var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("").Funcs(functions).ParseFS(files, "templates/*.html"))
})

const (
	// An operator's form has room for a response that is given to an operation by hand.
	maxFormSize, maxOperatorFormSize = 32 << 10, 1 << 20
	maxFormTime                      = 30 * time.Second
	maxLogoSize                      = 1 << 20
	// patience is how long a page waits for what reads every account, or for Stripe. It is then shown without that.
	patience = 100 * time.Millisecond
)

// Site is a console or a portal.
type Site struct {
	Kind  signin.Site
	Title string
	// Prefix is the path of its first page as the handler gets it, with no slash at the end. Address is where
	// browsers find that. Unless it is Fixed, its host is only a guess, and the request's own counts.
	Prefix  string
	Address *url.URL
	Fixed   bool
	// APIURL may be empty.
	APIURL string
	Log    *zap.Logger

	// These are a portal's.
	Logo    *Logo
	DocsURL string
	MaxKeys int
	Scopes  []string
	prices  cached.Result[map[string]string]
}

// Logo is an image.
type Logo struct {
	kind    string
	content []byte
}

// ReadLogo reads one from a file.
func ReadLogo(name string) (*Logo, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	content, err := io.ReadAll(io.LimitReader(f, maxLogoSize+1))
	if err != nil {
		return nil, err
	}
	kind := http.DetectContentType(content)
	if strings.HasPrefix(kind, "text/") && bytes.Contains(content, []byte("<svg")) {
		kind = "image/svg+xml"
	}
	if !strings.HasPrefix(kind, "image/") || len(content) > maxLogoSize {
		return nil, fmt.Errorf("%s is not a PNG, JPEG, GIF, WebP or SVG image of up to 1 MiB", name)
	}
	return &Logo{kind, content}, nil
}

// access is who may use a route.
type access uint8

const (
	// byLink needs a sign-in that began with a link, and byKey also takes one that began with a pasted key.
	byLink access = iota
	byKey
	public
)

// route is a page, or with the method POST, what one of its forms does.
type route struct {
	pattern string
	access  access
	serve   func(*visit)
	// page shows a form again, with why it has failed.
	page func(*visit)
}

type visitKey struct{}

var sharedRoutes = []route{
	{"GET /sign-in", public, (*visit).signInPage, nil},
	{"POST /sign-in", public, (*visit).signIn, (*visit).signInPage},
	{"POST /sign-out", byKey, (*visit).signOut, nil},
	{"GET /static/{name}", public, (*visit).static, nil},
	{"/", public, func(v *visit) { v.fail(errNotFound) }, nil},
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

// Serve answers a request. api is the request's own, and has all of its actor but who has signed in.
func (s *Site) Serve(w http.ResponseWriter, r *http.Request, api *api.API) {
	s.setHeaders(w.Header(), api)
	v := &visit{Site: s, w: w, r: r, api: api}
	within, ok := strings.CutPrefix(r.URL.Path, s.Prefix)
	if within = cmp.Or(within, "/"); !ok || within != path.Clean("/"+within) { // which the mux would redirect to outside the prefix
		v.failure = errNotFound
		v.showFailure()
		return
	}
	r = r.WithContext(context.WithValue(r.Context(), visitKey{}, v))
	r.URL = &url.URL{Path: within, RawQuery: r.URL.RawQuery}
	muxes()[s.Kind].ServeHTTP(w, r)
}

func (s *Site) setHeaders(h http.Header, api *api.API) {
	// A browser holds a form's redirect to this too, and a checkout can be on a domain of the seller's own.
	formAction := "'self'"
	if client := api.Stripe.Client; s.Kind == signin.Portal && client != nil {
		if formAction += " https:"; strings.HasPrefix(client.URL, "http:") {
			formAction += " http:"
		}
	}
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action "+formAction)
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("X-Robots-Tag", "noindex")
}

func (v *visit) static() {
	name := v.r.PathValue("name")
	content, err := files.ReadFile("static/" + name)
	kind := map[string]string{".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml"}[path.Ext(name)]
	if name == "logo" && v.Logo != nil {
		content, kind, err = v.Logo.content, v.Logo.kind, nil
	}
	if err != nil {
		v.fail(errNotFound)
		return
	}
	v.w.Header().Set("Content-Type", kind)
	v.w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'; sandbox") // since a logo can be SVG
	v.send(http.StatusOK, content)
}

// Patterns returns the routes of a site that need a sign-in, so that a test can try each.
func Patterns(site signin.Site) (patterns []string) {
	for _, route := range routesOf[site] {
		patterns = append(patterns, route.pattern)
	}
	return patterns
}
