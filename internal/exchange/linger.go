package exchange

import (
	"context"
	"net/http"
	"sync"
	"time"
)

// DefaultTimeout is how long an upstream call that must be seen through goes on after
// its client has left.
const DefaultTimeout = 5 * time.Minute

// linger keeps a request going for a time after its client has left.
type linger struct {
	ctx    context.Context
	cancel context.CancelFunc
	// answered is closed when the response has told all that its charge depends on.
	answered chan struct{}

	mu     sync.Mutex
	length time.Duration
	// leftAt is when the client left, and is zero while the client is there.
	leftAt time.Time
	// timer cancels the request.
	timer *time.Timer
}

// outliveClient keeps a request going after its client has left, if canceling the request would
// make its outcome or its cost unknown. After reattach, the request ends with its client again.
func (x *Exchange) outliveClient(r *http.Request) (reattach func()) {
	if x.linger != nil || !x.mayLinger() {
		x.adjustLinger()
		return func() {}
	}
	client := r.Context()
	l := &linger{answered: make(chan struct{}), length: x.lingerFor()}
	l.ctx, l.cancel = context.WithCancel(context.WithoutCancel(client))
	stopWatching := context.AfterFunc(client, l.clientLeft)
	*r = *r.WithContext(l.ctx) // in place, because placeholders read this very request
	if !x.terms().Keyed && r.Body != nil && r.ContentLength != 0 {
		r.Body = &patientBody{ReadCloser: r.Body, client: client, linger: l, closed: make(chan struct{})}
	}
	x.linger = l
	x.Node.Lingering.Add(1)
	return func() {
		// intercept and error routes go on with this context. It cannot be put back in r,
		// which a transport may still be reading.
		stopWatching()
		l.noteAnswer()
		l.setLength(0)
		context.AfterFunc(client, l.cancel)
		x.linger = nil
		x.Node.Lingering.Add(-1)
	}
}

// mayLinger reports whether lingerFor can come to more than zero.
func (x *Exchange) mayLinger() bool {
	if x.terms().Keyed {
		return true
	}
	h := x.hold
	return h.live != nil && (h.rules.Timeout != nil || h.rules.CostHeader != "" || h.hasEffects)
}

// lingerFor returns how long the request should now outlive its client. A key never makes that shorter.
func (x *Exchange) lingerFor() time.Duration {
	var forClaim time.Duration
	if x.terms().Keyed {
		forClaim = x.claim.rules.Timeout
	}
	return max(forClaim, x.lingerForHold())
}

func (x *Exchange) lingerForHold() time.Duration {
	h := x.hold
	switch {
	case h == nil || h.live == nil:
		return 0
	case h.rules.Timeout != nil:
		return *h.rules.Timeout
	case h.awaitingCost:
		return DefaultTimeout
	case h.hasEffects && !x.has(answered):
		return DefaultTimeout
	default:
		return 0
	}
}

// removeDeadline keeps a client from having the upstream hang up in its place, with a status that is not charged.
// A client whose deadline passes leaves, and the request then goes on as after any disconnect.
func (h *hold) removeDeadline(header http.Header) {
	if h.live != nil && (h.rules.Timeout == nil || *h.rules.Timeout > 0) {
		delete(header, "Grpc-Timeout")
		delete(header, "Connect-Timeout-Ms")
	}
}

// adjustLinger is called whenever lingerFor may have changed.
func (x *Exchange) adjustLinger() {
	if x.linger == nil {
		return
	}
	x.linger.setLength(x.lingerFor())
	if x.has(answered) && !x.costFollows() {
		x.linger.noteAnswer()
	}
}

// costFollows reports whether the cost is in the response's body or trailers.
func (x *Exchange) costFollows() bool {
	inBody := x.writer != nil && x.writer.reader != nil
	inTrailer := x.hold != nil && x.hold.awaitingCost
	return inBody || inTrailer
}

// timedOut reports whether we have canceled the request, some time after its client left.
func (x *Exchange) timedOut() bool { return x.linger != nil && x.linger.ctx.Err() != nil }

func (l *linger) clientLeft() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leftAt = time.Now()
	l.timer = time.AfterFunc(l.length, l.cancel)
}

func (l *linger) setLength(length time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.length = length
	if l.timer != nil {
		l.timer.Reset(time.Until(l.leftAt.Add(length)))
	}
}

func (l *linger) noteAnswer() {
	select {
	case <-l.answered:
	default:
		close(l.answered)
	}
}
