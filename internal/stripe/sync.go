package stripe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// syncFor is how long one call of Sync goes on before it returns a cursor.
const syncFor = 20 * time.Second

// ErrBadCursor refuses a cursor that Sync has not given.
var ErrBadCursor = errors.New("cursor must be the next of an earlier answer")

// replayed are the events that tell what no list does: payments for credits, pauses that are over, and
// invoices that were given up.
var replayed = []string{
	"checkout.session.completed", "checkout.session.async_payment_succeeded",
	"charge.refunded", "refund.failed", "refund.updated",
	"charge.dispute.created", "charge.dispute.updated", "charge.dispute.closed",
	"customer.subscription.updated", "invoice.marked_uncollectible", "invoice.paid", "invoice.voided",
}

// Synced is what a part of a sync has done.
type Synced struct {
	// Read counts Stripe's objects, and Mended the objects that the store had otherwise, or not at all.
	Read   int `json:"read"`
	Mended int `json:"mended"`
	// Linked counts the accounts that were given a customer.
	Linked int `json:"linked"`
	// Unlinked are the customers who subscribe, and whom no account has.
	Unlinked []string `json:"unlinked"`
	Warnings []string `json:"warnings"`
	// Next is the cursor from which to go on, or empty at the end.
	Next string `json:"next"`
}

// syncing is one call of Sync.
type syncing struct {
	*Mirror
	Synced
	createAccounts bool
}

// Sync reads Stripe from a cursor on, and mends the store. It is safe to repeat, and to run while events come.
// With createAccounts, a subscriber with no account gets one, named as its metadata says, or else by its own ID.
func (m *Mirror) Sync(ctx context.Context, cursor string, createAccounts bool) (Synced, error) {
	s := &syncing{m, Synced{Unlinked: []string{}, Warnings: []string{}}, createAccounts}
	// Each step does a page after an ID, and returns the last ID if there is more. Events come after
	// subscriptions, so that old events change no plan on the way.
	steps := []func(context.Context, string) (string, error){
		s.customers, s.subscriptions, s.events, s.openInvoices, s.debts, s.subscribers,
	}
	number, after, _ := strings.Cut(cmp.Or(cursor, "0"), ":")
	step, err := strconv.Atoi(number)
	if err != nil || step < 0 || step >= len(steps) {
		return s.Synced, ErrBadCursor
	}
	for began := time.Now(); step < len(steps); {
		if time.Since(began) > syncFor {
			s.Next = fmt.Sprint(step, ":", after)
			break
		}
		if after, err = steps[step](ctx, after); err != nil {
			return s.Synced, err
		}
		if after == "" {
			step++
		}
	}
	return s.Synced, nil
}

// syncPage gives each object of a list's page, with the time that it was read.
func syncPage[T interface{ id() string }](
	ctx context.Context, s *syncing, path string, params url.Values, after string,
	each func(*T, time.Time) (mended bool, err error),
) (last string, err error) {
	params.Set("limit", "100")
	if after != "" {
		params.Set("starting_after", after)
	}
	var listed page[T]
	at, err := s.Client.get(ctx, path, params, &listed)
	for i := 0; i < len(listed.Data) && err == nil; i++ {
		last = listed.Data[i].id()
		mended, objectErr := each(&listed.Data[i], at)
		err = s.count(last, mended, objectErr)
	}
	if !listed.HasMore {
		last = ""
	}
	return last, err
}

func (s *syncing) count(id string, mended bool, err error) error {
	s.Read++
	if mended {
		s.Mended++
	}
	skipped, ok := errors.AsType[*Skipped](err)
	if !ok {
		return err
	}
	if skipped.Warning != "" {
		s.Warnings = append(s.Warnings, id+": "+skipped.Reason)
	}
	return nil
}

type customer struct {
	owned
	Created  timestamp         `json:"created"`
	Metadata map[string]string `json:"metadata"`
}

// customers links the customers whose metadata names an account.
func (s *syncing) customers(ctx context.Context, after string) (string, error) {
	return syncPage(ctx, s, "/v1/customers", url.Values{}, after, func(c *customer, _ time.Time) (bool, error) {
		id := c.Metadata[accountMetadata]
		if id == "" {
			return false, nil
		}
		if err := errors.Join(c.validate(), valid.ID(accountMetadata, id)); err != nil {
			return false, &Skipped{err.Error(), "a customer was not linked"}
		}
		if _, err := s.Store.Account(ctx, id); errors.Is(err, storeerr.ErrNotFound) {
			return false, nil
		}
		return false, s.linkUnlessErased(ctx, id, c.ID, c.Created.time())
	})
}

func (s *syncing) linkUnlessErased(ctx context.Context, account, customer string, made time.Time) error {
	if erased, err := s.erasedSince(ctx, account, made); erased || err != nil {
		return err
	}
	linked, err := s.link(ctx, account, customer)
	if linked {
		s.Linked++
	}
	return err
}

func (s *syncing) subscriptions(ctx context.Context, after string) (string, error) {
	mirror := func(sub *subscription, at time.Time) (bool, error) {
		return record(ctx, s.Mirror, sub, origin[*subscription]{at: at})
	}
	return syncPage(ctx, s, "/v1/subscriptions", url.Values{"status": {"all"}}, after, mirror)
}

// subscribers finds the subscribers who have no account, now that all else has had its chance to link them.
func (s *syncing) subscribers(ctx context.Context, after string) (string, error) {
	defer func(read int) { s.Read = read }(s.Read) // an earlier step has counted these subscriptions
	check := func(sub *subscription, _ time.Time) (bool, error) {
		if sub.Status.Ended() || len(sub.owners()) == 0 {
			return false, nil
		}
		for _, id := range sub.owners() {
			// A customer who has just been recorded, and has no subscription, has been erased.
			known, err := s.Store.StripeCustomer(ctx, id)
			if err != nil || len(known.Accounts) > 0 || len(known.Subscriptions) == 0 {
				return false, err
			}
		}
		id := sub.owners()[0]
		linked := s.Linked
		var err error
		if s.createAccounts {
			err = s.createAccount(ctx, id)
		}
		if s.Linked == linked {
			s.Unlinked = append(s.Unlinked, id)
		}
		return false, err
	}
	return syncPage(ctx, s, "/v1/subscriptions", url.Values{}, after, check)
}

func (s *syncing) createAccount(ctx context.Context, id string) error {
	var c customer
	_, err := s.Client.get(ctx, "/v1/customers/"+url.PathEscape(id), nil, &c)
	if err != nil && !hasStatus(err, http.StatusNotFound) {
		return err
	}
	account := cmp.Or(c.Metadata[accountMetadata], id)
	if valid.ID(accountMetadata, account) != nil {
		account = id
	}
	return s.linkUnlessErased(ctx, account, id, c.Created.time())
}

func (s *syncing) events(ctx context.Context, after string) (string, error) {
	replay := func(e *Event, _ time.Time) (bool, error) {
		if apply := handlerOf(e.Type); apply != nil {
			return apply(s.Mirror, ctx, e)
		}
		return false, nil
	}
	last, err := syncPage(ctx, s, "/v1/events", url.Values{"types[]": replayed}, after, replay)
	if hasStatus(err, http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound) {
		s.Warnings = append(s.Warnings,
			"payments for credits were not checked, since the events could not be read: "+err.Error())
		return "", nil
	}
	return last, err
}

func (s *syncing) openInvoices(ctx context.Context, after string) (string, error) {
	mirror := func(inv *invoice, at time.Time) (bool, error) {
		return record(ctx, s.Mirror, inv, origin[*invoice]{at: at})
	}
	return syncPage(ctx, s, "/v1/invoices", url.Values{"status": {"open"}}, after, mirror)
}

// debts reads each invoice that the store takes for unpaid, a customer at a time. An invoice that has been
// paid is in no list above.
func (s *syncing) debts(ctx context.Context, after string) (string, error) {
	customer, unpaid, err := s.Store.NextDebtor(ctx, after)
	for i := 0; i < len(unpaid) && err == nil; i++ {
		err = s.rereadInvoice(ctx, unpaid[i].ID)
	}
	return customer, err
}

func (s *syncing) rereadInvoice(ctx context.Context, id string) error {
	inv := &invoice{owned: owned{ID: id}}
	at, err := s.Client.get(ctx, inv.path(), nil, inv)
	if hasStatus(err, http.StatusNotFound) {
		s.Warnings = append(s.Warnings,
			id+": Stripe has no such invoice in this key's mode, so it still counts as unpaid")
		return nil
	}
	if err != nil {
		return err
	}
	mended, err := record(ctx, s.Mirror, inv, origin[*invoice]{at: at})
	return s.count(inv.ID, mended, err)
}
