package exchange

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/exchange/cost"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

const (
	quotaHeader   = "X-Quota-Remaining"
	creditsHeader = "X-Credits-Remaining"
)

// HoldRules are the rules of one api_meter.
type HoldRules struct {
	Cost     int64
	ChargeOn httpstatus.Set
	// CostHeader, unless empty, is where the upstream can name the real cost.
	CostHeader string
	// CostField or Tokens, unless nil, finds it in the response's body.
	CostField *cost.Field
	Tokens    *cost.Tokens
	// Timeout, unless nil, is how long the upstream call goes on after the client has left.
	Timeout     *time.Duration
	Lease       time.Duration
	FreeSandbox bool
	// FailOpen serves a request while the store fails.
	FailOpen bool

	Log            *zap.Logger
	BadCostWarning rate.Sometimes
}

// hold is the cost of a request, set aside until it is charged or refunded.
type hold struct {
	rules *HoldRules
	// reservation is nil for a request that is free.
	reservation *ledger.Reservation

	cost int64
	// reader is nil unless the response's body has the cost.
	reader *cost.Reader
	// priced is set once the upstream has named a cost, good or bad.
	priced bool
	// awaitingCost is set while an announced trailer has yet to name the cost. The
	// response is then read to its end, even if the client leaves.
	awaitingCost bool
	// hasEffects says that the client gains by the upstream's work even if it reads no answer.
	hasEffects bool
	// err is why the charge could not be stored.
	err error
}

// Hold sets the request's cost aside, and sends it on. dashboardURL is asked where a
// caller who has nothing left can pay.
func (x *Exchange) Hold(w http.ResponseWriter, r *http.Request, rules *HoldRules, dashboardURL func() string, next Next) error {
	// A replay can still meet a meter, in an error route or an intercept.
	if x.has(held) || x.has(claimed) && x.claim.replayed {
		if err := x.AdmitWaiting(); err != nil {
			return err
		}
		return next(w, r).Err
	}
	h := &hold{rules: rules, cost: rules.Cost, hasEffects: !onlyReads(x.Method) || !onlyReads(r.Method)}
	delete(r.Header, rules.CostHeader) // an upstream might echo it
	free, err := x.prepareReading(w, r, h)
	if err != nil {
		return err
	}
	defer free()
	err = x.reserve(h)
	if refusal := x.AdmitWaiting(); refusal != nil {
		return refusal
	}
	switch {
	case err == nil, rules.FailOpen && isStoreError(err):
	case h.reservation != nil:
		h.reservation.NoteRefusal(x.Caller.Account.Notice)
		h.showFunds(w.Header(), Refund)
		refusal := AsRefusal(err)
		if refusal.DashboardURL = dashboardURL(); rules.Tokens != nil && h.reader != nil {
			refusal.Message += " That cost is the most that the call could have; a lower limit on its output makes it less."
		}
		return refusal
	default:
		return AsRefusal(err)
	}
	x.hold = h
	x.enter(held)
	h.removeDeadline(r.Header)
	if h.reservation == nil && !x.askedForUsage {
		h.reader = nil
	} else if h.reader != nil {
		h.reader.PrepareRequest(r.Header)
	}
	if x.writer != nil {
		x.adjustLinger()
		return next(w, r).Err // the claim is watching already
	}
	if !x.has(claimed) {
		x.calls = calls{target: targetOf(r)}
	}
	return x.watch(w, r, next)
}

func onlyReads(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
}

// reserve gives h its reservation, which it has after a refusal for lack of funds too.
func (x *Exchange) reserve(h *hold) error {
	if early := x.early; early.reservation != nil {
		h.reservation, x.early = early.reservation, earlyHold{}
		return early.err
	}
	res, err := x.prepareHold(h.rules, h.cost, h.reader != nil)
	if res == nil {
		return err
	}
	err = res.Confirm(x.askForHold(&res.Hold))
	if err == nil || !isStoreError(err) && !storeerr.NotSent(err) {
		h.reservation = res
	}
	return err
}

// prepareHold returns nil for a request that is free.
func (x *Exchange) prepareHold(rules *HoldRules, amount int64, byBody bool) (*ledger.Reservation, error) {
	if !x.Caller.Known() || amount == 0 && rules.CostHeader == "" && !byBody {
		return nil, nil
	}
	if refusal := x.Node.Router.Refusal(x.Owner(), x.Account(), outbox.UsageRecorded); refusal != nil {
		return nil, refusal
	}
	now := time.Now()
	return x.Node.Reserver.Prepare(ledger.Hold{
		Account:    x.Caller.Account.ID,
		Owner:      x.Owner(),
		Generation: x.Caller.Generation(),
		Cost:       amount,
		Terms:      x.Settings.Plans.TermsOf(x.Caller.Account, x.Plan, now),
		Key:        x.Caller.Key.Terms(),
		Day:        ledger.DayOf(now),
		Lease:      rules.Lease,
		Origin:     ledger.Origin{RequestID: x.ID, KeyID: x.Caller.KeyID, Environment: string(x.Caller.Environment)},
		Free:       rules.FreeSandbox && x.Caller.Environment == auth.Sandbox,
	})
}

// takeCost reads the cost from the response's header or trailers, and removes it. If
// another directive has answered in the upstream's place, it is in the upstream's header.
func (x *Exchange) takeCost(header http.Header) {
	h := x.hold
	name := h.rules.CostHeader
	if name == "" {
		return
	}
	values := slices.Concat(header[name], header[http.TrailerPrefix+name])
	delete(header, name)
	delete(header, http.TrailerPrefix+name)
	if call := x.calls.operation; len(values) == 0 && call != nil && call.cost != "" {
		values = []string{call.cost}
	}
	if len(values) == 0 || h.priced {
		return
	}
	h.priced = true
	named, err := strconv.ParseUint(strings.TrimSpace(values[0]), 10, 63)
	if err == nil && named <= ledger.MaxCost && len(values) == 1 {
		h.cost = int64(named)
		return
	}
	h.rules.BadCostWarning.Do(func() {
		h.rules.Log.Warn("the upstream's cost is not one whole number from 0 to 1000000000, so the held cost applies",
			zap.String("header", name), zap.Strings("values", values), zap.String("request_id", x.ID))
	})
}

// showFunds tells the client what it has left if the hold ends so.
func (h *hold) showFunds(header http.Header, ending HoldEnding) {
	if h.reservation == nil {
		return
	}
	left := h.reservation.Before
	if ending == Charge {
		left = left.After(&h.reservation.Hold, h.cost)
	}
	header[creditsHeader] = []string{strconv.FormatInt(left.Credits, 10)}
	if h.reservation.Terms.Quota.Declared() {
		header[quotaHeader] = []string{strconv.FormatInt(left.Quota, 10)}
	}
}

// owns reports whether a response header is the hold's, and so not to be replayed. h may be nil.
func (h *hold) owns(name string) bool {
	return h != nil && (name == quotaHeader || name == creditsHeader || name == h.rules.CostHeader)
}
