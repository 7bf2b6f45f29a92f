package catalog

import (
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// noteSuspension writes an event if a change to an account suspends or restores it.
// If the account has a new customer, that is first told of it, so that the
// customer's own changes can be told of too.
func (tx *txn) noteSuspension(before, after *auth.Account) error {
	if before.Suspended == after.Suspended && before.StripeCustomer == after.StripeCustomer {
		return nil
	}
	var was, is billing.Customer
	if before.StripeCustomer != "" {
		if _, err := tx.get(Ref{customers, before.StripeCustomer}, &was); err != nil {
			return err
		}
	}
	if r := (Ref{customers, after.StripeCustomer}); r.Name != "" {
		if _, err := tx.get(r, &is); err != nil {
			return err
		}
		is.Link(after.ID)
		if err := tx.put(r, is); err != nil {
			return err
		}
	}
	if suspended := after.Suspended || is.Suspended(); suspended != (before.Suspended || was.Suspended()) {
		tx.events = append(tx.events, outbox.OfSuspension(after.ID, suspended, "admin"))
	}
	return nil
}

// noteCustomerSuspension writes an event for each account that a change in its
// customer suspends or restores.
func (tx *txn) noteCustomerSuspension(id string, customer *billing.Customer) error {
	for _, name := range customer.Accounts {
		var account auth.Account
		if _, err := tx.get(Ref{accounts, name}, &account); err != nil {
			return err
		}
		if account.StripeCustomer == id && !account.Suspended {
			tx.events = append(tx.events, outbox.OfSuspension(name, customer.Suspended(), "stripe"))
		}
	}
	return nil
}
