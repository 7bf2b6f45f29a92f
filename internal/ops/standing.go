package ops

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Standing is an account, its recent usage, and whether it can pay for a request.
type Standing struct {
	Account
	// Usage has rows for the last SummaryDays days.
	Usage Usage
	// PaymentBlock is the 402 that the account's next request would get if it cost 1, or nil.
	PaymentBlock *problem.Problem
}

// GetStanding shows an account's standing.
func (s *Service) GetStanding(ctx context.Context, actor Actor, in GetAccountInput) (Standing, error) {
	acct, err := s.accountFor(ctx, actor, in.Account, KeyHolder)
	if err != nil {
		return Standing{}, err
	}
	usage, err := s.usageOf(longwork.Context(ctx), &acct, lastDays(SummaryDays, s.now()))
	return Standing{Account: s.viewAccount(actor, acct), Usage: usage, PaymentBlock: s.paymentBlock(&acct, usage)}, err
}

func (s *Service) paymentBlock(acct *account.Account, usage Usage) *problem.Problem {
	if s.Grace != nil {
		if debt, owes := acct.OverdueBy(*s.Grace, s.now(), s.Plans.NamesPrice); owes {
			return problem.PaymentRequired(debt.String(), "")
		}
	}
	if !s.Metered {
		return nil
	}
	return usage.lackOfFunds
}
