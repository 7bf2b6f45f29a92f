package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	requestVar      = "tollgate"
	userPlaceholder = "http.auth.user.id"
)

// handler is the interface that each directive's type implements.
type handler interface {
	caddy.Module
	caddy.Provisioner
	caddyconf.Handler
}

// handlerPointer is a pointer to T that is a handler.
type handlerPointer[T any] interface {
	*T
	handler
}

func handlerInfo[T any, P handlerPointer[T]](name string) caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  caddy.ModuleID("http.handlers." + name),
		New: func() caddy.Module { return P(new(T)) },
	}
}

// directive is the part that every handler has.
type directive struct {
	app       *App
	log       *zap.Logger
	decisions *metrics.Decisions
	// carriesOut is set for a handler that does what a request asks, and does not send it on.
	carriesOut bool
	// need is what the handler adds to a request's needs, if anything.
	need      exchange.Need
	followers routes.Followers
}

// provision joins the app, and then takes the handler's own steps until one fails.
func (d *directive) provision(ctx caddy.Context, steps ...func() error) error {
	app, err := ctx.App(appID)
	if err != nil {
		return err
	}
	d.app = app.(*App)
	d.log = ctx.Logger()
	d.decisions = metrics.DecisionsOf(caddy.GetModuleName(ctx.Module()))
	switch ctx.Module().(type) {
	case *Admin, *Console, *Portal, *StripeWebhook, *Usage:
		d.carriesOut = true
	case *RateLimit:
		d.need = exchange.Admission
	case *Idempotency:
		d.need = exchange.Claim
	case *Meter:
		d.need = exchange.Hold
	}
	if srv, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && !slices.Contains(d.app.servers, srv) {
		d.app.servers = append(d.app.servers, srv)
		routes.BeforeRouting(srv, d.app.readRoutes)
		srv.RegisterConnContext(exchange.WithConn)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// request is an exchange, with Caddy's side of it.
type request struct {
	exchange.Exchange
	repl *caddy.Replacer
	// logFields is nil if the server keeps no access log.
	logFields *caddyhttp.ExtraLogFields
	// billing is the last api_billing that the request has met.
	billing *Billing
	// forged is set if a proxy before us was sent a Tollgate-* header that is not ours.
	forged bool
	// outcome is the decision of the running handler, and is empty if that handler allows the request.
	outcome string
	// logged is set once the access log has a decision.
	logged bool
}

// step is a handler's own work. It refuses a request by returning a *problem.Problem.
type step func(*request, http.ResponseWriter, *http.Request, caddyhttp.Handler) error

// run runs a handler's step, and answers with the step's refusal, if there is any.
func (d *directive) run(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler, step step) error {
	a := d.app
	req := a.requestOf(w, r)
	if req.Node == nil {
		w = req.Enter(a.node.Acquire(), w)
		defer a.node.Release()
		defer req.Leave()
	}
	defer req.count(d) // also when the proxy panics, as a response breaks off

	var err error
	switch {
	case a.node.Open(req.Node) != nil: // Start reports why
		err = problem.StoreUnavailable
	case req.forged:
		err = problem.HeaderReserved
		req.forged = false
	case d.carriesOut && req.OnlyReplays():
		err = exchange.ErrNoReplay
	default:
		err = step(req, w, r, next)
	}
	if err != nil {
		err = cmp.Or(req.ReserveAdmission(), err) // a limit that came first refuses first
	}
	switch e := err.(type) { //nolint:errorlint // an error that an inner handler has wrapped is not this handler's
	case *problem.Problem:
		return a.refuse(req, w, r, e)
	case exchange.Misplaced:
		_ = req.Refuse(nil) // which has no refusal to return
		req.outcome = "misconfigured"
		return caddyhttp.Error(http.StatusInternalServerError, e)
	case *exchange.Failure:
		return caddyhttp.Error(e.Status, e)
	default:
		return err
	}
}

// refuse ends a request with p, in the configured format.
func (a *App) refuse(req *request, w http.ResponseWriter, r *http.Request, p *problem.Problem) error {
	p = req.Refuse(p)
	req.outcome = p.Code
	switch {
	case problem.WantsGRPC(r):
		p.WriteGRPC(w, a.intercepts)
	case a.format == problem.Caddy:
		p.SetHeaders(w.Header())
		return caddyhttp.Error(p.Status, errors.New(p.Message))
	default:
		p.Write(w, a.format, req.ID)
	}
	return nil
}

// count counts the decision of a handler that is returning. The innermost returns first, and only that
// handler can have done anything but let the request through. But if an earlier handler's need has ended
// the request, the decision is that handler's, and the handlers after it have made none.
func (req *request) count(d *directive) {
	if req.EndedBy != exchange.NoNeed && req.EndedBy != d.need {
		return
	}
	req.EndedBy = exchange.NoNeed
	outcome := cmp.Or(req.outcome, metrics.Allowed)
	d.decisions.Count(outcome)
	if req.outcome != "" || !req.logged {
		req.log("decision", outcome)
	}
	req.log("shadowed", req.Shadowed)
	req.outcome = ""
	req.logged = true
}

// requestOf returns the request's exchange, which the first of our handlers starts.
func (a *App) requestOf(w http.ResponseWriter, r *http.Request) *request {
	ctx := r.Context()
	vars := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	known := vars[requestVar]
	if req, ok := known.(*request); ok {
		return req
	}
	a.readRoutes()
	_, forged := known.(forgeryMark)
	req := &request{repl: ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer), forged: forged}
	original := ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	arrival := exchange.Arrival{Settings: &a.settings, Method: original.Method, URL: original.URL, Answers: req}
	arrival.ClientIP, _ = vars[caddyhttp.ClientIPVarKey].(string)
	arrival.ViaTrustedProxy, _ = vars[caddyhttp.TrustedProxyVarKey].(bool)
	req.Arrive(w, r, arrival)

	vars[requestVar] = req
	req.repl.Map(req.placeholder)
	if serverOf(r).Logs != nil {
		req.logFields = ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields)
	}
	req.log("request_id", req.ID)
	return req
}

func serverOf(r *http.Request) *caddyhttp.Server {
	return r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
}

// usesClientIP is called when a request is counted by its address, or let in by it.
func (a *App) usesClientIP(req *request, r *http.Request) {
	if req.ViaTrustedProxy && serverOf(r).TrustedProxiesStrict == 0 {
		a.forgeableIPWarning.Do(func() {
			a.warnings.Add("clients can choose the address that they are counted or let in by, " +
				"through X-Forwarded-For; turn on trusted_proxies_strict")
		})
	}
}

// log sets a field of the request's line in the access log.
func (req *request) log(name, value string) {
	if req.logFields != nil && value != "" {
		req.logFields.Set(zap.String(name, value))
	}
}

// placeholder gives the values of {http.tollgate.*}, when they are asked for.
func (req *request) placeholder(key string) (any, bool) {
	if key == userPlaceholder && req.Caller.Known() {
		return req.Account(), true
	}
	if name, ok := strings.CutPrefix(key, caddyconf.PlaceholderPrefix); ok {
		return req.Field(name)
	}
	return nil, false
}
