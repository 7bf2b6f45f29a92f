package exchange

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// How often a stream's credential is checked again. A check is answered from a cache,
// unless the credential is another application's session.
const (
	recheckEvery        = time.Second
	recheckForeignEvery = 5 * time.Second
)

var errCredentialRejected = errors.New("the caller's credential is no longer good")

// stream is a WebSocket, a gRPC call or a response of unknown length. It can last for hours,
// so we hang up on its client if the credential stops being good. To the handlers, the client has left.
type stream struct {
	// client is the request's context, and protoMajor its version of HTTP.
	client     context.Context
	protoMajor int
	// cancel is set on HTTP/3, whose streams only the handler's goroutine can reset.
	cancel context.CancelFunc

	rechecks *background.Repeater
	hungUp   atomic.Bool
	// mu keeps a hang-up from coming after the handlers have returned, when the
	// connection may be serving another request.
	mu      sync.Mutex
	stopped bool
}

type connKey struct{}

// WithConn is a server's ConnContext, which lets an exchange close its connection.
func WithConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// expectStream is called once the caller is known.
func (x *Exchange) expectStream(r *http.Request) {
	s := &x.stream
	s.client = r.Context()
	s.protoMajor = r.ProtoMajor
	if r.ProtoMajor == 3 {
		s.client, s.cancel = context.WithCancel(s.client)
		*r = *r.WithContext(s.client)
	}
	if problem.WantsGRPC(r) { // which can stream from the client long before it is answered
		x.watchStream()
	}
}

// watchStream checks the caller's credential from now on. A failing store ends no stream.
func (x *Exchange) watchStream() {
	s := &x.stream
	if s.rechecks != nil || !x.Caller.Known() {
		return
	}
	interval := recheckEvery
	if x.Caller.Type == auth.Session && x.Caller.SessionID == "" {
		interval = recheckForeignEvery
	}
	// The checks run on another goroutine, so they use copies of the fields that can still change.
	st := x.store()
	w := x.front.ResponseWriter
	presented := x.identity.credential
	s.rechecks = new(background.Repeater)
	s.rechecks.Start(interval, func() {
		refusal := x.recheck(st, presented)
		if refusal != nil && s.hangUp(w) {
			x.Settings.Log.Info("ended a stream, since its credential is no longer good",
				zap.String("request_id", x.ID),
				zap.String("account", x.Account()),
				zap.String("key_id", x.Caller.KeyID),
				zap.String("code", refusal.Code))
		}
	})
}

// Recheck implements buffer.Sender.
func (x *Exchange) Recheck() *problem.Problem {
	if !x.Caller.Known() {
		return nil
	}
	return x.recheck(x.store(), x.identity.credential)
}

// recheck returns the refusal of a credential that is no longer good, and nil if the store cannot tell.
func (x *Exchange) recheck(st credential.Store, presented credential.Credential) *problem.Problem {
	err := x.identity.reader.Recheck(newBudget(), st, x.Settings.Keyring(), presented, &x.Caller, x.identity.source)
	refusal, _ := errors.AsType[*problem.Problem](err)
	return refusal
}

func (x *Exchange) stopWatchingStream() {
	s := &x.stream
	if s.rechecks == nil {
		return
	}
	s.rechecks.Stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
}

// hangUp reports false if the stream has ended already.
func (s *stream) hangUp(w http.ResponseWriter) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || s.hungUp.Swap(true) {
		return false
	}
	s.rechecks.Stop()
	if conn, ok := s.client.Value(connKey{}).(net.Conn); ok && s.protoMajor == 1 {
		_ = conn.Close() // fails only if the client has left
		return true
	}
	// The connection may carry other callers' requests. On HTTP/2, a deadline in the past resets only
	// this stream.
	_ = http.NewResponseController(innermost(w)).SetWriteDeadline(time.Unix(1, 0)) // HTTP/2 and HTTP/3 support it
	if s.cancel != nil {
		s.cancel()
	}
	return true
}

// refuseWrite fails after a hang-up. It resets an HTTP/3 stream whose handler goes on, as a keyed request's
// handler does.
func (x *Exchange) refuseWrite() error {
	if !x.stream.hungUp.Load() {
		return nil
	}
	if w, ok := innermost(x.front.ResponseWriter).(http3.HTTPStreamer); ok {
		w.HTTPStream().CancelWrite(quic.StreamErrorCode(http3.ErrCodeRequestCanceled))
	}
	return errCredentialRejected
}

func innermost(w http.ResponseWriter) http.ResponseWriter {
	for {
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return w
		}
		w = wrapper.Unwrap()
	}
}
