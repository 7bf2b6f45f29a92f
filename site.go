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

	"github.com/caddy-tollgate/tollgate/internal/audit"
	"github.com/caddy-tollgate/tollgate/internal/config"
	"github.com/caddy-tollgate/tollgate/internal/pages"
	"github.com/caddy-tollgate/tollgate/internal/signin"
)

// site is the part that the console and the portal share.
type site struct {
	directive
	pages pages.Site
	// locate sets the address of pages, which depends on routes that are provisioned later.
	locate func()
}

// checkSite checks the options that say where one is.
func checkSite(prefix, address string) error {
	return errors.Join(config.Prefix(prefix), checkURL("url", address))
}

// checkURL takes "" for none.
func checkURL(name, text string) error {
	if u, err := url.Parse(text); text != "" && !strings.Contains(text, "{") && (err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http") {
		return fmt.Errorf("%s must start with https:// or http://", name)
	}
	return nil
}

func (s *site) provisionSite(ctx caddy.Context, h caddyhttp.MiddlewareHandler, prefix, address string) (err error) {
	s.pages.Prefix, s.pages.Log = strings.TrimSuffix(prefix, "/"), s.log
	s.app.sites = append(s.app.sites, s)
	if address == "" {
		srv, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
		s.locate = sync.OnceFunc(func() {
			s.pages.Address = config.AddressOf(cmp.Or(srv, new(caddyhttp.Server)), h)
			s.pages.Address.Path += s.pages.Prefix
		})
		return nil
	}
	if address, err = config.Secret(address); err == nil {
		err = checkURL("url", address)
	}
	if err != nil {
		return fmt.Errorf("url: %w", err)
	}
	u, err := url.Parse(address)
	if err == nil {
		s.pages.Address, s.pages.Fixed = &url.URL{Scheme: u.Scheme, Host: u.Host, Path: cmp.Or(strings.TrimSuffix(u.Path, "/"), s.pages.Prefix)}, true
	}
	s.locate = func() {}
	return err
}

func (s *site) serve(req *request, w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	if s.locate(); s.pages.Kind == signin.Portal && r.Method == http.MethodPost {
		s.app.usesClientIP(req, r)
	}
	api := s.app.adminAPI(req.Node)
	api.Actor = audit.Actor{Via: string(s.pages.Kind), IP: req.ClientIP, RequestID: req.ID}
	s.pages.Serve(w, r, api)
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
