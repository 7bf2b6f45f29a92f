package tollgate

import (
	"context"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/adminapi"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func init() {
	caddy.RegisterModule(adminEndpoint{})
}

const adminPrefix = "/tollgate"

// adminEndpoint serves Tollgate's admin API under /tollgate/ on Caddy's admin endpoint.
type adminEndpoint struct{}

// CaddyModule returns the Caddy module information.
func (adminEndpoint) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.tollgate", New: func() caddy.Module { return new(adminEndpoint) }}
}

// Routes implements caddy.AdminRouter.
func (adminEndpoint) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{Pattern: adminPrefix + "/", Handler: caddy.AdminHandlerFunc(serveAdmin)}}
}

// serveAdmin finds the app for each request, because after a failed reload the
// router belongs to the config that failed.
func serveAdmin(w http.ResponseWriter, r *http.Request) error {
	app, err := activeApp()
	if err != nil {
		problem.New(http.StatusNotFound, "not_found", "The running config does not use Tollgate.").Write(w, problem.RFC9457, "")
		return nil
	}
	b := app.backend.acquire()
	defer app.backend.release()
	if err := b.open(app); err != nil {
		return err
	}
	http.StripPrefix(adminPrefix, app.adminAPI(b)).ServeHTTP(w, r)
	return nil
}

func (a *App) adminAPI(b *backend) *adminapi.API {
	var sinks []string
	for _, s := range a.sinks {
		sinks = append(sinks, s.name)
	}
	return &adminapi.API{
		Sinks:            sinks,
		Blocks:           b.blocks,
		Forgive:          func(ctx context.Context, t abuse.Target) { a.forgive(ctx, b, t) },
		Shadow:           b.shadow,
		ShadowConfigured: a.Shadow,
		Store:            b.store,
		Keeper:           b.keeper,
		Retrier:          b.retrier,
		Keyring:          a.keyring,
		DefaultScopes:    a.defaultScopes,
		Plans:            a.plans,
		Rules:            a.rules.rules,
	}
}

var _ caddy.AdminRouter = adminEndpoint{}
