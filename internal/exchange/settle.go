package exchange

import (
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Next runs the handlers after ours.
type Next func(http.ResponseWriter, *http.Request) Result

// Result is how the handlers after ours have returned.
type Result struct {
	Err error
	// Status and Message are the status and the message of Err.
	Status  int
	Message string
	// Unhandled says that the request went past the last handler.
	Unhandled bool
	// Proxied says that a proxy chose an upstream, whether or not Send was told.
	Proxied bool

	// panicked says that a handler panicked, which is how a proxy breaks a response off.
	panicked bool
	// timedOut says that we canceled the request, some time after its client had left.
	timedOut bool
}

var errNoAnswer = &Failure{
	Status:  http.StatusBadGateway,
	Message: "the FastCGI server closed the connection without an answer",
}

// watch sends a claimed or held request on, and settles it when the handlers are done.
func (x *Exchange) watch(w http.ResponseWriter, r *http.Request, next Next) (err error) {
	// If a hold is watching already, a claim takes over: what is stored is the response
	// as it is here, since a replay goes through the directives between the two again.
	writer := &writer{holdback: newHoldback(w, r), x: x}
	x.writer = writer
	if x.terms().Keyed {
		writer.recording = &recording{limit: x.claim.rules.MaxResponseSize, body: buffer.Responses.For(x.Owner())}
	}
	x.revert(answered | settled)
	x.Answers.ForgetAnswer()
	reattach := x.outliveClient(r)
	defer reattach()

	result := Result{panicked: true}
	defer func() {
		result.timedOut = x.timedOut()
		if x.writer == writer {
			err = x.conclude(result)
		}
		if !result.panicked {
			err = writer.deliver(result.Err, err)
		}
	}()
	result = next(writer, r)
	return nil
}

// conclude settles a watched request. It returns an error to give in place of the response.
func (x *Exchange) conclude(result Result) error {
	w := x.writer
	defer func() { x.writer = nil }()
	x.readAnswer()
	if w.reader != nil {
		w.reader.End(w.sendAnyway)
	}
	seen := x.evidence(result)
	if seen.Sent && seen.Whole && !x.has(answered) {
		if result.Err == nil {
			w.WriteHeader(http.StatusOK) // as the server would
		} else if w.recording != nil {
			w.recordFailure(result)
		}
	}
	x.findCost(seen)
	if x.Settings.ForModelSDKs && seen.Sent && !x.has(answered) && !x.terms().Keyed {
		w.Header().Set("X-Should-Retry", "false") // on the proxy's error, since the request may have run
	}
	h := x.hold
	if x.settle(seen) != nil {
		return problem.NotRecorded
	}
	switch {
	case h != nil && h.err != nil && !h.rules.FailOpen && !w.upgraded:
		return problem.NotCharged
	case x.wasBlank() && result.Err == nil:
		return errNoAnswer
	default:
		return nil
	}
}

// findCost takes the real cost from the response's header or trailer, or from what has been read of its body.
func (x *Exchange) findCost(seen Evidence) {
	h, w := x.hold, x.writer
	if h == nil {
		return
	}
	x.takeCost(w.Header())
	if h.reader == nil || h.live == nil || x.has(settled) || Decide(seen, x.terms()).Hold != Charge {
		return
	}
	x.readCost(h.reader, seen)
	if !w.headerSent {
		h.showFunds(w.Header(), Charge)
	}
}

func (x *Exchange) terms() (t Terms) {
	if x.claim != nil {
		t.Keyed = x.claim.attempt != nil
		t.ReleaseOn = x.claim.rules.ReleaseOn
	}
	if x.hold != nil {
		t.ChargeOn = x.hold.rules.ChargeOn
		t.ByBody = x.hold.reader != nil
	}
	return t
}

// settle decides how the request ends, once, and commits the ending. It fails if a response
// is to be stored and has not been yet.
func (x *Exchange) settle(seen Evidence) error {
	if x.has(settled) {
		return nil
	}
	x.enter(settled)
	ending := Decide(seen, x.terms())
	if ending.Admission == GiveBack && x.has(admitted) {
		x.limits.takeBack(&x.Budget)
	}
	charge := x.settleHold(ending)
	return x.settleClaim(ending.Claim, charge)
}

// settleHold closes the hold. If the charge must commit with the claim, it returns the charge instead.
func (x *Exchange) settleHold(ending Ending) *ledger.Charge {
	h := x.hold
	if h == nil {
		return nil
	}
	if ending.Hold == Refund {
		x.revert(held) // an error route that serves the request may charge for it
	}
	if h.live == nil {
		return nil
	}
	switch {
	case ending.Hold == Refund:
		h.live.Refund()
	case ending.Claim != Release && x.terms().Keyed:
		return h.live.HandOver(h.cost)
	default:
		h.err = h.live.Charge(h.cost)
	}
	return nil
}

func (x *Exchange) settleClaim(ending ClaimEnding, charge *ledger.Charge) error {
	if !x.terms().Keyed {
		return nil
	}
	body := &x.writer.recording.body
	attempt := x.claim.attempt
	x.claim.attempt = nil
	switch ending {
	case Store:
		return attempt.Store(idempotency.Settlement{Response: x.writer.recorded(), Charge: charge}, body.Free)
	case Release:
		attempt.Release()
	case Unknown:
		attempt.LeaveUnknown(charge)
	}
	body.Free()
	return nil
}

// deliver sends the end of the response, and returns the handlers' error. If there is an
// error to give instead, it takes the response back, or else breaks the response off.
func (w *writer) deliver(handlerErr, instead error) error {
	switch {
	case instead == nil:
		w.finish()
		return handlerErr
	case !w.discard():
		panic(http.ErrAbortHandler)
	default:
		return instead
	}
}
