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
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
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
	// CostField or Tokens, unless nil, finds the real cost in the response's body.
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
	// live is nil for a request that is free, or is served while the store fails.
	live *ledger.LiveHold
	// refusal is why the store was not asked for the hold.
	refusal *problem.Problem
	// dashboardURL is asked where a caller who has nothing left can pay.
	dashboardURL func() string

	cost  int64
	label string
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

// NeedHold adds the request's cost to its needs. label says what it is for, and may be empty. dashboardURL is asked
// where a caller who has nothing left can pay. Call free once the request has ended.
func (x *Exchange) NeedHold(
	w http.ResponseWriter, r *http.Request, rules *HoldRules, label string, dashboardURL func() string,
) (free func(), err error) {
	// A replay can still meet a meter, in an error route or an intercept.
	wasReplayed := x.has(claimed) && x.claim.replayed
	if x.has(held) || x.onlyReplays || wasReplayed {
		return func() {}, nil
	}
	h := &hold{
		rules:        rules,
		dashboardURL: dashboardURL,
		cost:         rules.Cost,
		label:        ledger.CleanLabel(label),
		hasEffects:   !onlyReads(x.Method) || !onlyReads(r.Method),
	}
	delete(r.Header, rules.CostHeader) // an upstream might echo it
	free, err = x.prepareReading(w, r, h)
	if err == nil {
		x.needs.hold = h
	}
	return free, err
}

func onlyReads(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
}

// prepareHold returns the hold to ask the store for, or nil if the request is free, or is refused already.
func (x *Exchange) prepareHold(h *hold) *ledger.Hold {
	pricedLater := h.rules.CostHeader != "" || h.reader != nil
	if !x.Caller.Known() || h.cost == 0 && !pricedLater {
		return nil
	}
	h.refusal = x.Node.Router.Refusal(x.Owner(), x.Account(), outbox.UsageRecorded)
	if h.refusal != nil {
		return nil
	}
	now := time.Now()
	h.live, h.refusal = x.Node.Holds.Prepare(ledger.Hold{
		Account:     x.Caller.Account.ID,
		Owner:       x.Owner(),
		Generation:  x.Caller.Generation(),
		Cost:        h.cost,
		PricedLater: pricedLater,
		Terms:       x.Settings.Plans.TermsOf(x.Caller.Account, x.Plan, now),
		Key:         x.Caller.Key.Terms(),
		Day:         ledger.DayOf(now),
		Lease:       h.rules.Lease,
		Free:        h.rules.FreeSandbox && x.Caller.Environment == auth.Sandbox,
		Origin: ledger.Origin{
			RequestID: x.ID, KeyID: x.Caller.KeyID, Environment: string(x.Caller.Environment), Label: h.label,
		},
	})
	if h.refusal != nil {
		return nil
	}
	return &h.live.Hold
}

// confirmHold takes what the store has answered, and returns the request's refusal, if there is any.
func (x *Exchange) confirmHold(h *hold, before ledger.Funds, covered bool, err error) error {
	switch {
	case h.refusal != nil:
		return h.refusal
	case h.live == nil:
		return nil
	case err != nil:
		h.cancel(err)
		if h.rules.FailOpen && isStoreError(err) {
			return nil
		}
		return AsRefusal(err)
	}
	if refusal := h.live.Confirm(before, covered, x.Settings.Plans.Credit); refusal != nil {
		return refusal
	}
	return nil
}

// cancel gives up a hold for which the store was asked. err is the store's error, if any. h may be nil.
func (h *hold) cancel(err error) {
	if h != nil && h.live != nil {
		h.live.Cancel(err)
		h.live = nil
	}
}

// refuseHold tells a caller whose funds have not covered a hold what is left, and where to pay.
func (x *Exchange) refuseHold(w http.ResponseWriter, h *hold, err error) error {
	if h.live == nil {
		return err
	}
	h.live.NoteRefusal(x.Caller.Account.Notice)
	h.showFunds(w.Header(), Refund)
	refusal := AsRefusal(err)
	refusal.DashboardURL = h.dashboardURL()
	if h.rules.Tokens != nil && h.reader != nil {
		refusal.Message += " That cost is the most that the call could have; a lower limit on its output makes it less."
	}
	return refusal
}

// useHold makes the request ready to be sent under its hold.
func (x *Exchange) useHold(r *http.Request, h *hold) {
	x.hold = h
	x.enter(held)
	h.removeDeadline(r.Header)
	if h.live == nil && !x.askedForUsage {
		h.reader = nil
	} else if h.reader != nil {
		h.reader.PrepareRequest(r.Header)
	}
	if x.writer == nil && !x.has(claimed) {
		x.calls = calls{target: targetOf(r)}
	}
}

// takeCost reads the cost from the response's header or trailers, and removes it. If
// another directive has answered in the upstream's place, the cost is in the upstream's header.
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

// showFunds tells the client what it has left if the hold has this ending.
func (h *hold) showFunds(header http.Header, ending HoldEnding) {
	if h.live == nil {
		return
	}
	funds := h.live.Before
	if ending == Charge {
		funds = funds.After(h.cost)
	}
	header[creditsHeader] = []string{strconv.FormatInt(funds.Left(ledger.CreditsBucket), 10)}
	if h.live.Terms.Quota.Declared() {
		header[quotaHeader] = []string{strconv.FormatInt(funds.Left(ledger.QuotaBucket), 10)}
	}
}

// owns reports whether a response header is the hold's, and so not to be replayed. h may be nil.
func (h *hold) owns(name string) bool {
	return h != nil && (name == quotaHeader || name == creditsHeader || name == h.rules.CostHeader)
}
