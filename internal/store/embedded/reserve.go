package embedded

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/store"
)

// Reserve implements store.Reserver.
func (s *Store) Reserve(ctx context.Context, r store.Reservation) (result store.Reserved) {
	if r.Spend != nil {
		result.Decision, result.SpendErr = s.Spend(ctx, *r.Spend)
		if result.SpendErr != nil || !result.Decision.Allowed {
			return store.StoppedAtSpend(result.Decision, result.SpendErr)
		}
	}
	if r.Claim != nil {
		result.Holder, result.ClaimErr = s.Claim(ctx, r.Claim)
		if result.ClaimErr != nil || result.Holder != nil {
			result.HoldErr = store.ErrNotReached
			return result
		}
	}
	if r.Hold != nil {
		result.Before, result.Held, result.HoldErr = s.hold(ctx, r.Hold)
	}
	return result
}
