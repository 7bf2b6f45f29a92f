package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/front/pages"
)

// site is the part that the console and the portal share.
type site struct {
	directive
	pages pages.Site
	// locate sets the prefix and the address of pages, which depend on routes that are provisioned later.
	locate func()
}

// checkSite checks the options that say where a site is.
func checkSite(prefix, address, apiURL string) error {
	return errors.Join(caddyconf.Prefix(prefix), checkURL("url", address), checkURL("api_url", apiURL))
}

// checkURL accepts an empty option, and an option with placeholders, which resolveURL checks later.
func checkURL(name, text string) error {
	if text == "" || strings.Contains(text, "{") {
		return nil
	}
	if _, ok := netaddr.ParseWebURL(text); !ok {
		return fmt.Errorf("%s must start with https:// or http://", name)
	}
	return nil
}

// resolveURL fills in an option's placeholders. An empty option stays empty.
func resolveURL(name, text string) (_ string, err error) {
	if text == "" {
		return "", nil
	}
	if text, err = caddyconf.Secret(text); err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return text, checkURL(name, text)
}

func (s *site) provisionSite(
	ctx caddy.Context, h caddyhttp.MiddlewareHandler, prefix, address, apiURL string,
) (err error) {
	s.pages.APIURL, err = resolveURL("api_url", apiURL)
	if err != nil {
		return err
	}
	if address, err = resolveURL("url", address); err != nil {
		return err
	}
	given, err := url.Parse(address)
	if err != nil {
		return fmt.Errorf("url: %w", err)
	}
	srv, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	s.pages.Fixed = address != ""
	s.pages.Log = s.log
	s.app.sites = append(s.app.sites, s)
	s.locate = sync.OnceFunc(func() {
		found, matched := routes.AddressOf(cmp.Or(srv, new(caddyhttp.Server)), h)
		s.pages.Prefix = strings.TrimSuffix(cmp.Or(prefix, matched), "/")
		found.Path += s.pages.Prefix
		if s.pages.Fixed {
			path := cmp.Or(strings.TrimSuffix(given.Path, "/"), found.Path)
			found = &url.URL{Scheme: given.Scheme, Host: given.Host, Path: path}
		}
		s.pages.Address = found
	})
	return nil
}

func (s *site) serve(req *request, w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	s.locate()
	if s.pages.Kind == signin.Portal && r.Method == http.MethodPost {
		s.app.usesClientIP(req, r)
	}
	visitor := audit.Actor{Via: string(s.pages.Kind), IP: req.ClientIP, RequestID: req.ID}
	s.pages.Serve(w, r, s.app.operations(req.Node), visitor)
	return nil
}

// addresses returns where the first console and the first portal are.
func (a *App) addresses() map[signin.Site]*url.URL {
	found := make(map[signin.Site]*url.URL)
	for _, s := range slices.Backward(a.sites) {
		s.locate()
		found[s.pages.Kind] = s.pages.Address
	}
	return found
}
