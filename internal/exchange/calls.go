package exchange

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// Proxy is what the config says of one reverse_proxy.
type Proxy struct {
	Transport Transport
	// AsksPermission is set for forward_auth, whose call is not the operation.
	AsksPermission bool
	// AddsKey says that the proxy sets an Idempotency-Key header itself.
	AddsKey bool
	// Replaces says that the proxy can answer in its upstream's place, and hides none of the upstream's
	// headers on purpose.
	Replaces bool
	// FallsBack says that such an answer can come from a file or from another upstream.
	FallsBack bool
}

// Transport is how a proxy reaches its upstreams.
type Transport uint8

// The transports. Of an OtherTransport we know only what it tells httptrace.
const (
	OtherTransport Transport = iota
	HTTP
	FastCGI
)

// Answers is what the server's proxies tell of their upstreams' responses, before any
// other directive has changed the responses.
type Answers interface {
	// ForgetAnswer is called before a proxy makes a call.
	ForgetAnswer()
	// AnswerStatus returns the status of the response that has come since ForgetAnswer, or zero.
	AnswerStatus() int
	// AnswerHeader returns a header of that response.
	AnswerHeader(name string) string
}

// target is what a request asks for.
type target struct{ method, path string }

func targetOf(r *http.Request) target { return target{method: r.Method, path: r.URL.Path} }

// call is one try of a proxy at one upstream.
type call struct {
	proxy *Proxy
	target
	// sent is set, from the transport's goroutines, once the request has a connection.
	sent atomic.Bool

	// status is zero until the upstream has answered.
	status int
	// grpc says that the answer is gRPC's, and grpcStatus is the grpc-status in the answer's header.
	grpc       bool
	grpcStatus string
	// cost is the value of the meter's cost header, which is kept in case the proxy replaces the answer.
	cost string
	// blank marks a 200 with no headers, which is how Caddy reads a FastCGI connection that closes with no answer.
	blank bool
}

// calls is what the proxies have done with a request since it was claimed or held.
type calls struct {
	// target is what the request asked for when it was claimed or held.
	target
	// operation is the latest call that carried the request itself, and permission is the
	// latest call of a forward_auth.
	operation, permission *call
	// awaited is the call whose answer has not been read yet.
	awaited *call
	// fetched says that something else has been fetched since the operation.
	fetched bool
}

// Verdict is what a proxy must do with a call.
type Verdict uint8

// The verdicts. The last two keep a keyed request from running twice.
const (
	Proceed Verdict = iota
	// Withhold gives the proxy no upstream. A proxy that is retrying then fails with the error that it had.
	Withhold
	// Cancel is for a call that comes after the claim has ended, as from an error route.
	Cancel
)

// Send is told of each call that a proxy is about to make with out, its own copy of the
// request. hasUpstream says that the proxy has chosen an upstream for the call.
func (x *Exchange) Send(p *Proxy, out *http.Request, hasUpstream bool) Verdict {
	if x.onlyReplays && !x.Replayed() && !p.AsksPermission {
		return Withhold
	}
	if !x.has(claimed | held) {
		return Proceed
	}
	x.readAnswer()
	c := &x.calls
	switch {
	case p.AsksPermission:
		c.permission = x.await(p)
	case !x.carriesOperation(p, out):
		c.fetched = true
	case x.has(claimed) && !x.claim.open():
		return Cancel
	case x.has(claimed) && !x.maySendAgain(out):
		x.interrupted = refused
		return Withhold
	case hasUpstream:
		c.operation = x.await(p)
		c.operation.target = targetOf(out)
		c.fetched = false
		x.enter(sent)
		if x.has(claimed) {
			c.operation.trace(out)
		} else {
			c.operation.sent.Store(true) // with no key at stake, it is not worth finding out
		}
	case c.operation == nil:
		c.operation = &call{proxy: p}
	}
	return Proceed
}

// carriesOperation reports whether a call would have an upstream do what the client
// asked, and does not only fetch an error page, say, or an X-Accel-Redirect's file.
func (x *Exchange) carriesOperation(p *Proxy, out *http.Request) bool {
	c := &x.calls
	asked := targetOf(out)
	claimHasEnded := x.has(claimed) && !x.claim.open()
	switch {
	case !isSafe(asked.method):
		return true
	case c.operation == nil && !claimHasEnded:
		return true
	case c.operation != nil && (c.operation.proxy == p || c.operation.target == asked):
		return true
	default:
		// The same read, perhaps with a prefix added or stripped.
		return asked.method == c.method && (samePath(asked.path, c.path) || samePath(asked.path, x.URL.Path))
	}
}

// samePath reports whether two paths are equal but for a prefix.
func samePath(a, b string) bool {
	if a == "/" || b == "/" {
		return a == b
	}
	return strings.HasSuffix(a, b) || strings.HasSuffix(b, a)
}

func isSafe(method string) bool { return onlyReads(method) || method == http.MethodTrace }

// maySendAgain reports whether the calls so far leave a keyed request free to be sent as out.
func (x *Exchange) maySendAgain(out *http.Request) bool {
	last := x.calls.operation
	if !x.has(sent) || !last.sent.Load() {
		return true
	}
	// A write that has so far been sent only as a read, and answered, has only been asked about.
	wasAnswered := last.status != 0 && !isGatewayError(last.status)
	if isSafe(last.method) && !isSafe(out.Method) && wasAnswered {
		return true
	}
	status := last.status
	if last.grpcStatus != "" {
		status = httpstatus.OfGRPC(last.grpcStatus)
	}
	return status != 0 && releases(x.claim.rules.ReleaseOn, status)
}

func (x *Exchange) await(p *Proxy) *call {
	x.Answers.ForgetAnswer()
	x.calls.awaited = &call{proxy: p}
	return x.calls.awaited
}

// readAnswer notes the answer to the awaited call, before another call's answer takes its place.
func (x *Exchange) readAnswer() {
	c := x.calls.awaited
	if c == nil {
		return
	}
	x.calls.awaited = nil
	c.status = x.Answers.AnswerStatus()
	if c.status == 0 {
		return
	}
	header := x.Answers.AnswerHeader
	if c.status == http.StatusOK {
		c.grpc = strings.HasPrefix(header("Content-Type"), "application/grpc")
		if c.grpc {
			c.grpcStatus = header(httpstatus.GRPCHeader)
		}
		isPresent := func(name string) bool { return header(name) != "" }
		c.blank = c.proxy.Transport == FastCGI && !slices.ContainsFunc(usualCGIHeaders, isPresent)
	}
	if x.hold != nil && x.hold.rules.CostHeader != "" && c.proxy.Replaces {
		c.cost = header(x.hold.rules.CostHeader)
	}
}

// usualCGIHeaders are looked for in a FastCGI answer, whose headers cannot be listed.
var usualCGIHeaders = []string{
	"Content-Type", "Status", "Content-Length", "X-Powered-By", "X-Accel-Redirect", "X-Sendfile",
}

// confirmBlank tells a blank answer from an answer that has only unusual headers. outgoing is the header
// that is being sent to the client, and so has the names to ask for.
func (x *Exchange) confirmBlank(outgoing http.Header) {
	c := x.calls.operation
	if c == nil || !c.blank || x.calls.fetched {
		return
	}
	for name := range outgoing {
		if x.Answers.AnswerHeader(name) != "" {
			c.blank = false
			return
		}
	}
}

// trace has the transport say whether the request was sent, and keeps the transport from sending twice.
func (c *call) trace(out *http.Request) {
	// HTTP/2 and HTTP/3 try another connection if the upstream says that it has not
	// processed the request. Only the last connection counts.
	trace := &httptrace.ClientTrace{
		GetConn: func(string) { c.sent.Store(false) },
		GotConn: func(httptrace.GotConnInfo) { c.sent.Store(true) },
	}
	switch c.proxy.Transport {
	case HTTP:
		// When a reused connection dies, HTTP/1 resends a request that looks safe and has no
		// body. It takes a body of unknown length for a real body, even if that turns out to be empty.
		hasNoBody := out.Body == nil || out.Body == http.NoBody
		if hasNoBody && (isSafe(out.Method) || c.proxy.AddsKey || hasKeyHeader(out.Header)) {
			out.Body, out.ContentLength = io.NopCloser(strings.NewReader("")), -1
		}
		unwrapBody(out)
	case FastCGI:
		trace.ConnectDone = func(_, _ string, err error) { c.sent.CompareAndSwap(false, err == nil) }
	case OtherTransport:
		c.sent.Store(true)
	}
	*out = *out.WithContext(httptrace.WithClientTrace(out.Context(), trace))
}

// unwrapBody takes a small body out of the proxy's wrappers, which HTTP/2 reads and closes
// from two goroutines. HTTP/1 then also sends the body in one write with the header.
func unwrapBody(out *http.Request) {
	const maxBytes = 32 << 10
	if out.Body == nil || out.ContentLength <= 0 || out.ContentLength > maxBytes {
		return
	}
	body := make([]byte, out.ContentLength)
	if n, err := io.ReadFull(out.Body, body); err != nil {
		out.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body[:n]), out.Body)) // which fails again
	} else {
		out.Body = io.NopCloser(bytes.NewReader(body))
	}
}

// unprocessed are the words of the errors with which Go's transports report that a
// request had a connection, and provably was not processed. They export no such error.
var unprocessed = []string{
	"Transport: cannot retry err",       // after a GOAWAY, or a refused stream, if it has a body
	"Server's graceful shutdown GOAWAY", // the same, on every connection that was tried
	"net/http: cannot rewind body",      // the connection was found unusable before the request was written
	"http: server closed idle connection",
}

// failedUnprocessed reports whether the call's error proves that the request was not processed.
func (c *call) failedUnprocessed(result Result) bool {
	if c.proxy.Transport == FastCGI {
		return result.Status == http.StatusLengthRequired // which Caddy decides after it has connected
	}
	if result.Err == nil {
		return false
	}
	message := result.Err.Error()
	return slices.ContainsFunc(unprocessed, func(words string) bool { return strings.Contains(message, words) })
}
