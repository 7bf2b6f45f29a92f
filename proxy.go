package tollgate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
)

// readRoutes looks through the servers that have a directive of ours, once they are
// provisioned, and has each of their proxies report to the exchange.
func (a *App) readRoutes() {
	a.routesRead.Do(func() {
		a.checkRoutes()
		for _, srv := range a.servers {
			for handler, followers := range routes.FollowersIn(srv) {
				if ours, ok := handler.(followed); ok {
					ours.setFollowers(followers)
				}
			}
			for _, handler := range routes.Handlers(srv) {
				a.settings.Plugins = a.settings.Plugins || routes.IsPlugin(handler)
				a.settings.CachePlugin = a.settings.CachePlugin || routes.IsCache(handler)
				a.intercepts = a.intercepts || caddy.GetModuleName(handler) == "intercept"
				if proxy, ok := handler.(*reverseproxy.Handler); ok {
					a.hookProxy(proxy)
				}
			}
		}
	})
}

func (a *App) hookProxy(proxy *reverseproxy.Handler) {
	proxy.LoadBalancing.SelectionPolicy = &proxyHook{
		Selector:      proxy.LoadBalancing.SelectionPolicy,
		proxy:         routes.DescribeProxy(proxy),
		log:           a.warnings.Log,
		repeatWarning: rate.Sometimes{Interval: time.Minute},
	}
}

// proxyHook stands in for a proxy's selection policy, which is asked before each of the
// proxy's calls, with the request as it will be sent. The transport would tell more, but
// health checks are using it by the time that we could replace it.
type proxyHook struct {
	reverseproxy.Selector
	proxy         exchange.Proxy
	log           *zap.Logger
	repeatWarning rate.Sometimes
}

// forgeryMark stands in for a request's exchange, which has yet to start, once a proxy
// such as forward_auth has been sent a forged header. What it allowed must not be served.
type forgeryMark struct{}

// Select implements reverseproxy.Selector.
func (h *proxyHook) Select(
	pool reverseproxy.UpstreamPool, out *http.Request, w http.ResponseWriter,
) *reverseproxy.Upstream {
	upstream := h.Selector.Select(pool, out, w)
	req, ok := caddyhttp.GetVar(out.Context(), requestVar).(*request)
	if !ok {
		// The proxy has dropped the headers that Connection names, but placeholders still read them.
		repl := out.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
		connection, _ := repl.GetString("http.request.header.Connection")
		if exchange.HasOurHeader(out.Header, connection) {
			caddyhttp.SetVar(out.Context(), requestVar, forgeryMark{})
		}
		return upstream
	}
	verdict := req.Send(&h.proxy, out, upstream != nil)
	if verdict == exchange.Proceed {
		return upstream
	}
	if req.OnlyReplays() && !req.Replayed() {
		return nil
	}
	h.repeatWarning.Do(func() {
		h.log.Warn("kept a reverse_proxy from sending a keyed request that may have run already; "+
			"to fetch a page or a file, give the proxy: method GET", zap.String("request_id", req.ID))
	})
	if verdict == exchange.Withhold {
		return nil
	}
	canceled, cancel := context.WithCancel(out.Context())
	cancel()
	*out = *out.WithContext(canceled)
	return upstream
}

// The placeholders that a proxy sets when it has chosen an upstream, and when that has answered.
const (
	proxyChose    = "http.reverse_proxy.upstream.address"
	proxyAnswered = "http.reverse_proxy.upstream.latency"
)

// ForgetAnswer implements exchange.Answers.
func (req *request) ForgetAnswer() {
	req.repl.Delete(proxyChose)
	req.repl.Delete(proxyAnswered)
}

// AnswerStatus implements exchange.Answers.
func (req *request) AnswerStatus() int {
	if _, answered := req.repl.Get(proxyAnswered); !answered {
		return 0
	}
	value, _ := req.repl.Get("http.reverse_proxy.status_code")
	status, _ := value.(int)
	return status
}

// AnswerHeader implements exchange.Answers.
func (req *request) AnswerHeader(name string) string {
	value, _ := req.repl.Get("http.reverse_proxy.header." + name)
	text, _ := value.(string)
	return text
}

// then has the exchange run the next handler, and tells it how that returned.
func (req *request) then(next caddyhttp.Handler) exchange.Next {
	return func(w http.ResponseWriter, r *http.Request) exchange.Result {
		result := exchange.Result{Err: next.ServeHTTP(w, r)}
		if result.Err == nil {
			result.Unhandled, _ = caddyhttp.GetVar(r.Context(), "unhandled").(bool)
			return result
		}
		failure, _ := errors.AsType[caddyhttp.HandlerError](result.Err)
		result.Status = cmp.Or(failure.StatusCode, http.StatusInternalServerError)
		result.Message = cmp.Or(failure.Err, result.Err).Error()
		_, result.Proxied = req.repl.Get(proxyChose)
		return result
	}
}
