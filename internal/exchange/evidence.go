package exchange

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// noticeableHoldUp is the least delay for which an upstream might give up on a response. It is well
// above what writes to a client that keeps up take on a busy machine.
const noticeableHoldUp = 200 * time.Millisecond

// evidence gathers what is known of the request, now that the handlers have returned with result.
func (x *Exchange) evidence(result Result) Evidence {
	seen := Evidence{Limited: x.interrupted == limited, Refused: x.isRefused()}
	w := x.writer
	if w == nil || !x.maybeSent(result, w.status) {
		return seen
	}
	written := w.status
	switch {
	case w.upgraded:
		written = http.StatusSwitchingProtocols
	case written == 0 && result.Err == nil && !result.panicked:
		written = http.StatusOK
	}
	canceled := result.timedOut && written == httpstatus.ClientClosed
	failedAfterAnswer := result.Err != nil && x.has(answered)
	seen.Sent = true
	seen.Abandoned = result.timedOut
	seen.HeldUp = w.heldUp >= noticeableHoldUp
	seen.Whole = !result.panicked && !canceled && !w.short() && !failedAfterAnswer
	if !x.wasBlank() {
		seen.Status = x.upstreamStatus(written, w.Header())
	}
	return seen
}

// maybeSent reports whether the request may have been carried out. written is the response's status, or zero.
func (x *Exchange) maybeSent(result Result, written int) bool {
	if call := x.calls.operation; call != nil {
		if call.status != 0 {
			return true
		}
		// After a fetch, the handlers' error may be the fetch's, and proves nothing of the operation.
		return call.sent.Load() && (x.calls.fetched || !call.failedUnprocessed(result))
	}
	permission := x.calls.permission
	wasDenied := permission != nil && permission.status/100 != 2 && written/100 != 2
	if x.interrupted != notInterrupted || wasDenied {
		return false
	}
	// No proxy that we know of has had the request, so some other handler has answered or failed.
	failed := result.Err != nil || result.panicked
	switch {
	case !failed && !x.has(answered):
		return !result.Unhandled
	case !x.Settings.Plugins:
		return x.has(answered) && !isGatewayError(written)
	case failed:
		// A plugin that fails may have done the work first, unless it turns the request away.
		turnedAway := result.Status == http.StatusServiceUnavailable || result.Status/100 == 4
		return result.Proxied || !turnedAway
	default:
		return true
	}
}

// wasBlank reports whether the response is the empty 200 that Caddy makes of a FastCGI server's death.
func (x *Exchange) wasBlank() bool {
	call := x.calls.operation
	return call != nil && call.blank && x.writer.written == 0
}

// upstreamStatus returns the upstream's own status, or zero if it gave none. written is
// the status of the response, which counts if no proxy has had the request.
func (x *Exchange) upstreamStatus(written int, header http.Header) int {
	call := x.calls.operation
	switch {
	case call == nil:
		return written
	case call.status == http.StatusNotFound && written/100 == 2 && (call.proxy.FallsBack || x.calls.fetched):
		return written // the upstream did not have it, and a fallback has served it
	case !call.grpc:
		return call.status
	}
	trailer := strings.Join(header[http.TrailerPrefix+httpstatus.GRPCHeader], ",")
	if code := cmp.Or(call.grpcStatus, header.Get(httpstatus.GRPCHeader), trailer); code != "" {
		return httpstatus.OfGRPC(code)
	}
	return call.status
}
