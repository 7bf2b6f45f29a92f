package exchange

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	limitHeader     = "X-Ratelimit-Limit"
	remainingHeader = "X-Ratelimit-Remaining"
	resetHeader     = "X-Ratelimit-Reset"
)

// Limiter is the rules of one api_limit.
type Limiter struct {
	policy.Rule
	Cost                int64
	HideHeaders, Shadow bool
	// Lease is that of its slots.
	Lease time.Duration
	// While the store fails, a request is counted on this node if Fallback is set. One
	// that cannot be counted is refused, unless FailOpen is.
	Fallback, FailOpen bool
}

// Admit gives the request its slots, and spends a limit on it. value is the rule's placeholder, if it counts by one.
// With later, which CanAdmitLater must allow, the spending is left to the request's next store call.
func (x *Exchange) Admit(header http.Header, l *Limiter, value string, later bool) error {
	if !x.has(identified) {
		if l.By == policy.ByKey || l.By == policy.ByAccount {
			return x.NeedCaller("api_limit by " + string(l.By))
		}
		if l.NeedsCaller() {
			x.identity.tookForAnonymous = "api_limit"
		}
	}
	if x.Preflight() {
		return nil
	}
	party := policy.Party{Caller: &x.Caller, Plan: x.Plan, IP: x.ClientIP, Value: value}
	for _, wanted := range l.Slots(party) {
		if err := x.occupy(l, wanted); err != nil {
			return err
		}
	}
	subject, limits := l.Apply(party)
	cost := l.Cost - x.limits.spent(l.Name)
	if cost <= 0 || len(limits) == 0 {
		return nil
	}
	spend := limit.Spend{Counter: limit.NewCounter(l.Name, subject), Limits: limits, Cost: cost}
	spend.Owner, spend.Expendable, spend.Chosen = x.Owner(), !x.Caller.Known(), value != ""
	if later {
		x.waiting = &waitingAdmission{header: header, limiter: l, spend: spend}
		return nil
	}
	d, err := x.Node.Store.Spend(&x.Budget, spend)
	return x.applyDecision(header, l, spend, d, err)
}

// applyDecision admits or refuses the request, by what the store has answered.
func (x *Exchange) applyDecision(header http.Header, l *Limiter, spend limit.Spend, d limit.Decision, err error) error {
	a := admission{rule: l.Name, spend: spend, store: x.Node.Store}
	if err != nil && l.Fallback && isStoreError(err) {
		a.store = x.Node.Fallback
		d, err = a.store.Spend(&x.Budget, spend)
	}
	switch {
	case err != nil:
		return x.undecided(l, err)
	case !d.Allowed && x.onlyRecorded(l.Shadow, abuse.LimitRule(l.Name), "refuse"):
		return nil
	case !d.Allowed:
		x.interrupted = limited
		x.limits.showRefusal(header, d, l.HideHeaders)
		return problem.RateLimited(d.Limit.Requests, d.Limit.Window, d.Reset)
	}
	a.at = d.At
	x.limits.add(a)
	x.enter(admitted)
	if !l.HideHeaders && !l.Shadow {
		x.limits.show(header, d)
	}
	return nil
}

// undecided returns what becomes of a request that a limiter could not count.
func (x *Exchange) undecided(l *Limiter, err error) error {
	if l.Shadow || l.FailOpen && isStoreError(err) {
		return nil
	}
	x.interrupted = limited
	return AsRefusal(err)
}

// admission is what one rule has spent on a request.
type admission struct {
	rule  string
	store limit.Store
	spend limit.Spend
	at    time.Time
}

// admissions is what every api_limit that a request has met has spent on it.
type admissions struct {
	made  []admission
	first [1]admission // spares the usual request an allocation

	// tightest is what the response's headers describe, if shown is set.
	tightest limit.Decision
	shown    bool
	values   [3]string
}

func (as *admissions) spent(rule string) (cost int64) {
	for _, a := range as.made {
		if a.rule == rule {
			cost += a.spend.Cost
		}
	}
	return cost
}

func (as *admissions) add(a admission) {
	if as.made == nil {
		as.made = as.first[:0]
	}
	as.made = append(as.made, a)
}

func (as *admissions) takeBack(ctx context.Context) {
	for _, a := range as.made {
		_ = a.store.Unspend(ctx, a.spend, a.at) // on failure the window is only too cautious
	}
	as.made = nil
}

// show makes the headers describe d, unless they describe a tighter limit.
func (as *admissions) show(h http.Header, d limit.Decision) {
	if as.shown && !d.TighterThan(as.tightest) {
		return
	}
	as.tightest, as.shown = d, true
	reset := time.Now().Add(d.Reset + time.Second - 1).Unix() // not from d.At, since the store's clock may be wrong
	var buf [3 * 21]byte
	text := buf[:0]
	for _, n := range [...]int64{d.Limit.Requests, d.Remaining, reset} {
		text = append(strconv.AppendInt(text, n, 10), ' ')
	}
	rest := string(text) // one allocation for all three
	for i, name := range [...]string{limitHeader, remainingHeader, resetHeader} {
		as.values[i], rest, _ = strings.Cut(rest, " ")
		h[name] = as.values[i : i+1 : i+1]
	}
}

// showRefusal replaces the headers of earlier rules, which say that there is room.
func (as *admissions) showRefusal(h http.Header, d limit.Decision, hide bool) {
	if !hide {
		as.show(h, d)
		return
	}
	delete(h, limitHeader)
	delete(h, remainingHeader)
	delete(h, resetHeader)
}
