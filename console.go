package tollgate

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// Console serves the operator's pages, over every account, to whoever has followed a link from
// `caddy tollgate console-link`. It comes before `api_auth`, since it has its own sign-in.
type Console struct {
	// The path under which the pages are, such as `/console`. Default: what
	// the nearest path matcher has before its `/*`, unless that is stripped.
	Prefix string `json:"prefix,omitempty"`

	// Where browsers find the console, for its links. Default: the site's first host, its port, and the prefix.
	URL string `json:"url,omitempty"`

	// What the `curl` line beside a new key calls. Default: the root of the host that the pages are on.
	APIURL string `json:"api_url,omitempty"`

	site
}

// CaddyModule returns the Caddy module information.
func (*Console) CaddyModule() caddy.ModuleInfo { return handlerInfo[Console]("api_console") }

// Provision implements caddy.Provisioner.
func (h *Console) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		return h.provisionSite(ctx, h, h.Prefix, h.URL, h.APIURL)
	})
}

func (h *Console) compile() error {
	h.pages.Kind, h.pages.Title = signin.Console, "Tollgate"
	return checkSite(h.Prefix, h.URL, h.APIURL)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Console) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_console <matcher> {
//		prefix  <path>
//		url     <url>
//		api_url <url>
//	}
func (h *Console) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"prefix":  caddyconf.Text(&h.Prefix),
		"url":     caddyconf.Text(&h.URL),
		"api_url": caddyconf.Text(&h.APIURL),
	})
}

func parseConsole(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	handler := new(Console)
	return caddyconf.Mounted(h, handler, &handler.Prefix)
}
