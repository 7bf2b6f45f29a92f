package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/front/pages"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Portal serves the pages on which customers see their own usage, make keys and pay. It comes
// before `api_auth`, since it has its own sign-in.
type Portal struct {
	// The path under which the pages are, such as `/portal`. Default: what
	// the nearest path matcher has before its `/*`, unless that is stripped.
	Prefix string `json:"prefix,omitempty"`

	// Where browsers find the portal, for its links. Default: the site's first host, its port, and the prefix.
	URL string `json:"url,omitempty"`

	// What the `curl` line beside a new key calls. Default: the root of the host that the pages are on.
	APIURL string `json:"api_url,omitempty"`

	// The name of your API. Default: `Developer portal`.
	Title string `json:"title,omitempty"`

	// A PNG, JPEG, GIF, WebP or SVG file of up to 1 MiB, which is shown beside the title.
	Logo string `json:"logo,omitempty"`

	// Where your API's documentation is.
	DocsURL string `json:"docs_url,omitempty"`

	// How many working keys an account can have before the portal makes it no more, from 0 to 1000. Default: 20.
	MaxKeys *int64 `json:"max_keys,omitempty"`

	// The scopes among which a customer chooses those of a new key. Default: those of `default_scopes`.
	Scopes []string `json:"scopes,omitempty"`

	site
}

// CaddyModule returns the Caddy module information.
func (*Portal) CaddyModule() caddy.ModuleInfo { return handlerInfo[Portal]("api_portal") }

// Provision implements caddy.Provisioner.
func (h *Portal) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, h.load, func() error {
		return h.provisionSite(ctx, h, h.Prefix, h.URL, h.APIURL)
	})
}

func (h *Portal) compile() error {
	maxKeys := *cmp.Or(h.MaxKeys, new(int64(20)))
	h.pages.Kind = signin.Portal
	h.pages.Title = cmp.Or(h.Title, "Developer portal")
	h.pages.KeyPolicy.MaxKeys = int(maxKeys)
	return errors.Join(checkSite(h.Prefix, h.URL, h.APIURL), checkURL("docs_url", h.DocsURL),
		valid.Prose("title", h.Title), auth.Scopes(h.Scopes).Validate(),
		caddyconf.Between("max_keys", maxKeys, 0, 1000))
}

// load reads what the config only names.
func (h *Portal) load() (err error) {
	h.pages.KeyPolicy.Scopes = caddyconf.ListOr(h.Scopes, h.app.defaultScopes.For(auth.Secret)...)
	h.pages.DocsURL, err = resolveURL("docs_url", h.DocsURL)
	if err != nil {
		return err
	}
	if h.Logo != "" {
		h.pages.Logo, err = pages.ReadLogo(h.Logo)
		if err != nil {
			return fmt.Errorf("logo: %w", err)
		}
	}
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Portal) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_portal <matcher> {
//		title    <text>
//		logo     <file>
//		docs_url <url>
//		max_keys <n>
//		scopes   <scope>...
//		prefix   <path>
//		url      <url>
//		api_url  <url>
//	}
func (h *Portal) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"title":    caddyconf.Text(&h.Title),
		"logo":     caddyconf.Text(&h.Logo),
		"docs_url": caddyconf.Text(&h.DocsURL),
		"max_keys": caddyconf.Value(&h.MaxKeys, caddyconf.Pointer(caddyconf.ParseCount)),
		"scopes":   caddyconf.List(&h.Scopes),
		"prefix":   caddyconf.Text(&h.Prefix),
		"url":      caddyconf.Text(&h.URL),
		"api_url":  caddyconf.Text(&h.APIURL),
	})
}

func parsePortal(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	handler := new(Portal)
	return caddyconf.Mounted(h, handler, &handler.Prefix)
}
