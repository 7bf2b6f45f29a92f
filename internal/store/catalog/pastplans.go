package catalog

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

func pastPlansRef(account string) Ref { return Ref{pastPlans, account} }

// PastPlans implements plan.Pasts.
func (c *Catalog) PastPlans(ctx context.Context, accounts []string) ([]plan.Past, error) {
	refs := refsTo(pastPlans, accounts)
	values, err := c.backend.Read(ctx, refs...)
	if err != nil {
		return nil, err
	}
	pasts := make([]plan.Past, len(accounts))
	for i, value := range values {
		if value == nil {
			continue
		}
		if err := decode(refs[i], value, &pasts[i]); err != nil {
			return nil, err
		}
	}
	return pasts, nil
}

// notePastPlan records the plan that a change takes an account off, if there is one.
func (tx *txn) notePastPlan(before, after *account.Account) error {
	from := tx.plans.Of(before)
	hasRecord := tx.read[accountRef(before.ID)] != nil
	if !hasRecord || from == tx.plans.Of(after) {
		return nil
	}
	var past plan.Past
	if _, err := tx.get(pastPlansRef(before.ID), &past); err != nil {
		return err
	}
	past.Leave(from.Name, ledger.MonthOf(now()))
	return tx.put(pastPlansRef(before.ID), past)
}

// notePastPlanByCustomer is notePastPlan for a change that does not write the account. The entry commits only
// if the account is as it was read, so that none is written after an erasure has deleted the account.
func (tx *txn) notePastPlanByCustomer(before, after *account.Account) error {
	written := len(tx.writes)
	if err := tx.notePastPlan(before, after); err != nil || len(tx.writes) == written {
		return err
	}
	r := accountRef(before.ID)
	tx.writes = append(tx.writes, Write{Ref: r, Old: tx.read[r], New: tx.read[r]})
	return nil
}
