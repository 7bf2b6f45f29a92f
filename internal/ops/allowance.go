package ops

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// portalRule names the portal's counters. No api_limit can have this name.
const portalRule = "\x01portal"

// portalSpend counts one use of the portal toward a limit. owner is whose share of the store the counter takes.
func portalSpend(owner string, subject limit.Subject, l limit.Limit) limit.Spend {
	return limit.Spend{Counter: limit.NewCounter(portalRule, subject), Limits: []limit.Limit{l}, Cost: 1, Owner: owner}
}

// spend fails if the spend is over its limit. what names the things that are counted, in the plural.
func (s *Service) spend(ctx context.Context, what string, spend limit.Spend) (at time.Time, err error) {
	decision, err := s.limits.Spend(ctx, spend)
	if err != nil || decision.Allowed {
		return decision.At, err
	}
	share.Over("portal", spend.Owner)
	minutes := (decision.Reset + time.Minute - 1) / time.Minute
	message := fmt.Sprintf("There have been too many %s. Try again in %d min.", what, minutes)
	return decision.At, &Error{Code: RateLimited, Message: message, RetryAfter: decision.Reset}
}

// allowance is how often one account may do something in the portal.
type allowance struct {
	// what is counted, in the plural.
	what string
	most limit.Limit
}

var (
	pageAllowance     = allowance{"page loads", limit.Limit{Requests: 120, Window: time.Minute}}
	downloadAllowance = allowance{"downloads of usage", limit.Limit{Requests: 10, Window: 10 * time.Minute}}
	stripeAllowance   = allowance{"visits to Stripe", limit.Limit{Requests: 20, Window: 10 * time.Minute}}
)

// useAllowance counts a customer's call toward an allowance. An account's key holders have one count between
// them, so that more keys buy no more. Its owners have another, so that a leaked key does not shut them out.
func (s *Service) useAllowance(ctx context.Context, actor Actor, a allowance) error {
	if !actor.isCustomer() {
		return nil
	}
	subject := limit.Subject{Kind: a.what, Qualifier: "link", Value: actor.Account}
	if actor.Access == KeyHolder {
		subject.Qualifier = "key"
	}
	if _, err := s.spend(ctx, a.what, portalSpend(actor.Account, subject, a.most)); IsRefusal(err) {
		return err
	}
	return nil // a store that takes no writes can still show a page, and fails each change by itself
}

// CountPageLoad refuses a customer who has loaded too many pages.
func (s *Service) CountPageLoad(ctx context.Context, actor Actor) error {
	return s.useAllowance(ctx, actor, pageAllowance)
}

// stripeCalls bounds the customers' calls that run at once. Stripe limits the operator's
// whole account, whose reports of usage must get through too.
var stripeCalls = share.NewPool("portal_stripe", 8)

// maxStripeWait is how long a customer waits for a place among those calls.
const maxStripeWait = 5 * time.Second

// admitToStripe takes a customer's place among the calls to Stripe.
func (s *Service) admitToStripe(ctx context.Context, actor Actor, place *share.Room) error {
	if err := s.useAllowance(ctx, actor, stripeAllowance); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, maxStripeWait)
	defer cancel()
	switch err := place.Grow(ctx, 1); {
	case errors.Is(err, share.ErrOverShare):
		const message = "This account has too many visits to Stripe under way. Try again in a moment."
		return &Error{Code: ShareExceeded, Message: message, RetryAfter: time.Second}
	case err != nil:
		return &Error{Code: Unavailable, Message: "Too many visits to Stripe are under way.", RetryAfter: time.Second}
	default:
		return nil
	}
}
