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
	// Usage has the rows and the labels of the last SummaryDays days.
	Usage Usage
	// Expiring lists the grants that have credits left which will expire, soonest first.
	Expiring []PastGrant
	// PaymentBlock is the 402 that the account's next request would get if it cost 1, or nil.
	PaymentBlock *problem.Problem
}

// GetStanding shows an account's standing.
func (s *Service) GetStanding(ctx context.Context, actor Actor, in GetAccountInput) (Standing, error) {
	acct, err := s.accountFor(ctx, actor, in.Account, KeyHolder)
	if err != nil {
		return Standing{}, err
	}
	ctx = longwork.Context(ctx)
	days := lastDays(SummaryDays, s.now())
	standing := Standing{Account: s.viewAccount(actor, acct)}
	standing.Usage, err = s.usageOf(ctx, &acct, days)
	if err != nil {
		return standing, err
	}
	standing.PaymentBlock = s.paymentBlock(&acct, standing.Usage)
	standing.Usage.Labels, err = s.usageByLabel(ctx, &standing.Usage, days)
	if err != nil || standing.Usage.Credits+standing.Usage.Held <= 0 {
		return standing, err
	}
	standing.Expiring, err = s.expiringOf(ctx, acct.ID)
	return standing, err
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
