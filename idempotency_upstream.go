package tollgate

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

// resendHeaders make Go's transport think that a request is safe to send again.
var resendHeaders = []string{"Idempotency-Key", "X-Idempotency-Key"}

// prepareToSendOnce gives r its buffered body back, in a form that Go's transport
// will not resend when a reused connection dies before the answer.
func prepareToSendOnce(r *http.Request, key string, body []byte) {
	// It resends no request whose body it cannot get again.
	r.Body, r.GetBody = io.NopCloser(bytes.NewReader(body)), nil
	r.Header["Tollgate-Idempotency-Key"] = []string{key}
	if len(body) == 0 {
		for _, name := range resendHeaders {
			delete(r.Header, name)
		}
		// These it resends whatever their headers, unless they seem to have a body.
		// It sends none if it finds that empty.
		if slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions}, r.Method) {
			r.ContentLength = -1
		}
	}
	// The body is here already, and a switch of protocol could not be recorded.
	delete(r.Header, "Expect")
	delete(r.Header, "Upgrade")
	removeFromList(r.Header, "Connection", func(name string) bool { return strings.EqualFold(name, "Upgrade") })
}

// statusClientClosedRequest is what the proxy itself writes, returning nil, when it is canceled.
const statusClientClosedRequest = 499

// selectedUpstream is the placeholder that the proxy sets when it has chosen where to send.
const selectedUpstream = "http.reverse_proxy.upstream.address"

// upstreamCall watches a request on its way through the handlers after ours, and
// keeps it going after the client has left: to cancel it would make the outcome unknown.
type upstreamCall struct {
	ctx    context.Context
	cancel context.CancelFunc
	// detach stops the client's leaving from ever canceling ctx.
	detach func() bool

	wantedConn, gotConn atomic.Bool
}

// outliveClient returns a context that ends some time after r's client has left.
// linger is asked then how long. detach keeps that from ever happening.
func outliveClient(r *http.Request, linger func() time.Duration) (_ context.Context, cancel context.CancelFunc, detach func() bool) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	return ctx, cancel, context.AfterFunc(r.Context(), func() {
		select {
		case <-time.After(linger()):
			cancel()
		case <-ctx.Done():
		}
	})
}

func startUpstreamCall(req *request, r *http.Request, timeout time.Duration) *upstreamCall {
	call := new(upstreamCall)
	call.ctx, call.cancel, call.detach = outliveClient(r, func() time.Duration { return timeout })

	req.repl.Delete(selectedUpstream) // forward_auth may have set it
	// In place, because placeholders read this very request.
	*r = *r.WithContext(httptrace.WithClientTrace(call.ctx, &httptrace.ClientTrace{
		GetConn: func(string) { call.wantedConn.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { call.gotConn.Store(true) },
	}))
	return call
}

// finish cancels the request, so that no proxy in an error route can send it
// again, outside the claim. It reports whether the timeout had ended it already.
func (call *upstreamCall) finish() (timedOut bool) {
	call.detach()
	defer call.cancel()
	return call.ctx.Err() != nil
}

// course finishes the call, and says what is known of it from the status that the
// handlers after ours wrote, if any, and the error that they returned.
func (call *upstreamCall) course(req *request, r *http.Request, status int, err error) idempotency.Course {
	timedOut := call.finish() && status == statusClientClosedRequest

	unhandled, _ := caddyhttp.GetVar(r.Context(), "unhandled").(bool)
	switch {
	case err == nil && !timedOut && !req.refused && (status != 0 || !unhandled):
		return idempotency.Answered
	case call.neverSent(req, err):
		return idempotency.NeverSent
	default:
		return idempotency.Broken
	}
}

// neverSent reports whether a request that has no answer provably did not leave.
func (call *upstreamCall) neverSent(req *request, err error) bool {
	_, proxied := req.repl.Get(selectedUpstream)
	failure, _ := errors.AsType[caddyhttp.HandlerError](err)
	switch {
	case req.refused && !call.gotConn.Load():
		return true
	case call.gotConn.Load():
		// Even a dial error can follow a delivery, when the proxy tries again.
		return false
	case call.wantedConn.Load():
		return true
	case proxied:
		// A transport that calls no hooks, such as FastCGI.
		return errors.As(err, new(reverseproxy.DialError))
	default:
		// No upstream was available, or another handler refused the request. Any
		// other error could be from a handler that does the work itself.
		return err == nil || failure.StatusCode == http.StatusServiceUnavailable || failure.StatusCode/100 == 4
	}
}
