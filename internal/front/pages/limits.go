package pages

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// sharePool is the name under which an account that is over a limit of the portal is reported.
const sharePool = "portal"

// allowance is how often one account may do something in the portal.
type allowance struct {
	// what is counted, in the plural.
	what string
	most limit.Limit
}

var (
	pageAllowance   = allowance{"page loads", limit.Limit{Requests: 120, Window: time.Minute}}
	csvAllowance    = allowance{"downloads of usage", limit.Limit{Requests: 10, Window: 10 * time.Minute}}
	stripeAllowance = allowance{"visits to Stripe", limit.Limit{Requests: 20, Window: 10 * time.Minute}}
)

// stripeCalls bounds the portal's calls that run at once. Stripe limits the operator's
// whole account, whose reports of usage must get through too.
var stripeCalls = share.NewPool("portal_stripe", 8)

// maxStripeWait is how long a form waits for its place among those.
const maxStripeWait = 5 * time.Second

var (
	errOwnStripeCalls = problem.New(http.StatusTooManyRequests, "share_exceeded",
		"This account has too many visits to Stripe under way. Try again in a moment.")
	errAllStripeCalls = problem.New(http.StatusServiceUnavailable, "store_unavailable",
		"Too many visits to Stripe are under way.")
)

// allow counts the visit toward an allowance of its account. Sign-ins by key have one count
// between them, so that more keys buy no more, and a leaked key does not shut its owner out.
func (v *visit) allow(a allowance) {
	if v.failure != nil {
		return
	}
	subject := limit.Subject{Kind: a.what, Qualifier: "link", Value: v.Session.Account}
	if v.Limited() {
		subject.Qualifier = "key"
	}
	d, err := v.api.Store.Spend(v.r.Context(), limit.Spend{
		Counter: limit.NewCounter("\x01portal", subject), Limits: []limit.Limit{a.most}, Cost: 1,
		Owner: v.Session.Account,
	})
	switch {
	case errors.As(err, new(*problem.Problem)):
		v.fail(err)
	case err != nil: // a store that takes no writes can still show a page, and fails each form by itself
	case !d.Allowed:
		v.tooMany(a.what, v.Session.Account, d.Reset)
	}
}

// tooMany fails a visit that is over a limit.
func (v *visit) tooMany(what, owner string, wait time.Duration) {
	share.Over(sharePool, owner)
	v.w.Header().Set("Retry-After", fmt.Sprint(problem.Seconds(wait)))
	v.fail(problem.New(http.StatusTooManyRequests, "rate_limit_exceeded",
		"There have been too many %s. Try again in %d min.", what, (wait+time.Minute-1)/time.Minute))
}

// withStripe runs f, which calls Stripe, if the account may do that now.
func (v *visit) withStripe(f func()) {
	v.allow(stripeAllowance)
	if v.failure != nil {
		return
	}
	ctx, cancel := context.WithTimeout(v.r.Context(), maxStripeWait)
	defer cancel()
	place := stripeCalls.For(v.Session.Account)
	defer place.Free()
	err := place.Grow(ctx, 1)
	if err == nil {
		f()
		return
	}
	v.w.Header().Set("Retry-After", "1")
	if errors.Is(err, share.ErrOverShare) {
		v.fail(errOwnStripeCalls)
	} else {
		v.fail(errAllStripeCalls)
	}
}
