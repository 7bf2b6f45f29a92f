package ops

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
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
	if err := actor.requireOn(in.Account, KeyHolder); err != nil {
		return Standing{}, err
	}
	acct, err := s.account(ctx, in.Account)
	if err != nil {
		return Standing{}, err
	}
	usage, err := s.usageOf(longwork.Context(ctx), &acct, lastDays(SummaryDays, s.now()))
	return Standing{Account: s.viewAccount(actor, acct), Usage: usage, PaymentBlock: s.paymentBlock(&acct, usage)}, err
}

func (s *Service) paymentBlock(acct *account.Account, usage Usage) *problem.Problem {
	now := s.now()
	if s.Grace != nil {
		if debt, owes := acct.OverdueBy(*s.Grace, now, s.Plans.NamesPrice); owes {
			return problem.PaymentRequired(debt.String(), "")
		}
	}
	hold := &ledger.Hold{Cost: 1, Terms: s.Plans.TermsOf(acct, s.Plans.Of(acct), now), Day: ledger.DayOf(now)}
	funds := ledger.Funds{Quota: valueOf(usage.QuotaRemaining), Credits: usage.Credits}
	if usage.SpendLimit != nil {
		funds.Postpaid = max(*usage.SpendLimit-usage.PostpaidUsed, 0)
	}
	if !s.Metered || funds.Cover(hold) {
		return nil
	}
	return hold.Refusal(funds)
}
