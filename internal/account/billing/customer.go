package billing

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"
)

// maxRemembered bounds each of a customer's lists. The oldest entry goes first.
const maxRemembered = 100

// Customer is what Stripe has told us of one of its customers. It is kept apart
// from any account, so that events which come before the two are linked still apply.
type Customer struct {
	// Unpaid is as in a Standing.
	Unpaid        Arrears                 `json:"unpaid,omitempty"`
	Subscriptions map[string]Subscription `json:"subscriptions,omitempty"`
	// Accounts are the latest accounts that have been linked to it. Some may no longer be.
	Accounts []string `json:"accounts,omitempty"`
	// LookupKeys are the lookup keys that its prices have had, latest first. A key can be moved to a new
	// price, and subscribers to the old price must keep their plan.
	LookupKeys []LookupKey `json:"lookup_keys,omitempty"`
	WriteOffs  []WriteOff  `json:"write_offs,omitempty"`
}

// LookupKey is a lookup key that a price had at a time, in Unix seconds.
type LookupKey struct {
	Price string `json:"price"`
	Key   string `json:"key"`
	At    int64  `json:"at"`
}

// WriteOff is a subscription's invoice that was marked uncollectible with no try at collecting it. It is
// owed unless the subscription was giving service away, which an event that is yet to come may say.
type WriteOff struct {
	Invoice
	Subscription string    `json:"subscription"`
	IssuedAt     time.Time `json:"issued_at"`
}

// Link notes that an account has this customer.
func (c *Customer) Link(account string) {
	if !slices.Contains(c.Accounts, account) {
		c.Accounts = keepLast(append(c.Accounts, account), maxRemembered)
	}
}

// keepLast returns up to n elements from the end of a list.
func keepLast[T any](list []T, n int) []T { return list[max(0, len(list)-n):] }

// RecordSubscription takes in a change, in whatever order changes come.
func (c *Customer) RecordSubscription(id string, news SubscriptionNews) Outcome {
	sub := c.Subscriptions[id]
	outcome := sub.merge(news)
	if c.Subscriptions == nil {
		c.Subscriptions = make(map[string]Subscription)
	}
	c.Subscriptions[id] = sub
	if len(c.Subscriptions) > maxRemembered {
		ids := slices.Sorted(maps.Keys(c.Subscriptions))
		least := slices.MinFunc(ids, func(a, b string) int {
			return c.Subscriptions[a].compareWorth(c.Subscriptions[b])
		})
		delete(c.Subscriptions, least)
	}
	c.noteLookupKeys(news.LookupKeys)
	c.applyWriteOffs()
	return outcome
}

// compareWorth puts first the subscription that is the least worth remembering: an ended subscription before
// any other, and then the one with the oldest news.
func (s Subscription) compareWorth(other Subscription) int {
	if s.Status.Ended() == other.Status.Ended() {
		return s.AsOf.Compare(other.AsOf)
	}
	if s.Status.Ended() {
		return -1
	}
	return 1
}

func (c *Customer) noteLookupKeys(keys []LookupKey) {
	all := slices.SortedFunc(slices.Values(slices.Concat(c.LookupKeys, keys)), func(a, b LookupKey) int {
		return cmp.Or(cmp.Compare(b.At, a.At), cmp.Compare(a.Price, b.Price), cmp.Compare(a.Key, b.Key))
	})
	c.LookupKeys = nil
	for _, k := range all {
		isSame := func(kept LookupKey) bool { return kept.Price == k.Price && kept.Key == k.Key }
		if len(c.LookupKeys) < maxRemembered && !slices.ContainsFunc(c.LookupKeys, isSame) {
			c.LookupKeys = append(c.LookupKeys, k)
		}
	}
}

// RecordInvoice brings what is owed in step with an invoice.
func (c *Customer) RecordInvoice(inv *StripeInvoice) {
	c.WriteOffs = slices.DeleteFunc(c.WriteOffs, func(w WriteOff) bool { return w.ID == inv.ID })
	if inv.Status == Uncollectible && inv.Subscription != "" && !inv.Attempted {
		writeOff := WriteOff{Invoice: inv.Invoice, Subscription: inv.Subscription, IssuedAt: inv.IssuedAt}
		c.WriteOffs = append(c.WriteOffs, writeOff)
		slices.SortFunc(c.WriteOffs, func(a, b WriteOff) int {
			return cmp.Or(a.IssuedAt.Compare(b.IssuedAt), cmp.Compare(a.ID, b.ID))
		})
	}
	_ = c.Unpaid.Record(inv.Invoice) // with MaxUnpaid already, one more invoice changes nothing
	c.applyWriteOffs()
	c.WriteOffs = keepLast(c.WriteOffs, maxRemembered)
}

func (c *Customer) applyWriteOffs() {
	for _, w := range c.WriteOffs {
		if c.Subscriptions[w.Subscription].gaveAwayAt(w.IssuedAt) {
			w.Status = Void
		}
		_ = c.Unpaid.Record(w.Invoice) // as above
	}
}

// Prices reports whether a plan names a price's ID or lookup key.
type Prices func(name string) bool

// namedItem returns a subscription's first item that a plan names, and that name. A metered item counts only
// if no other item is named. If no item is named, it returns the first item and an empty name.
func (c *Customer) namedItem(s *Subscription, named Prices) (item Item, name string) {
	if len(s.Items) > 0 {
		item = s.Items[0]
	}
	for _, candidate := range s.Items {
		candidateName := c.nameOf(candidate.Price, named)
		if candidateName == "" {
			continue
		}
		if !candidate.Metered {
			return candidate, candidateName
		}
		if name == "" {
			item, name = candidate, candidateName
		}
	}
	return item, name
}

func (c *Customer) nameOf(price string, named Prices) string {
	if named(price) {
		return price
	}
	for _, k := range c.LookupKeys {
		if k.Price == price && named(k.Key) {
			return k.Key
		}
	}
	return ""
}

// Current returns the item that decides the customer's plan and cycle, and the name by which a plan knows its
// price. Of several running subscriptions, a subscription that a plan names comes first, and then the
// subscription that was made last. c may be nil.
func (c *Customer) Current(named Prices) (item Item, name string) {
	if c == nil {
		return Item{}, ""
	}
	var best runningItem
	for id, s := range c.Subscriptions {
		if !s.Status.Running() {
			continue
		}
		candidate := runningItem{subscription: id, created: s.Created}
		candidate.item, candidate.name = c.namedItem(&s, named)
		if candidate.outranks(best) {
			best = candidate
		}
	}
	return best.item, best.name
}

// runningItem is what namedItem gives for a subscription that is running.
type runningItem struct {
	item         Item
	name         string
	subscription string
	created      int64
}

func (r runningItem) outranks(other runningItem) bool {
	if isNamed := r.name != ""; isNamed != (other.name != "") {
		return isNamed
	}
	if r.created != other.created {
		return r.created > other.created
	}
	return r.subscription > other.subscription
}

// Stopped returns the status of the subscription for which the customer is refused, or "". An unpaid
// subscription always counts. While no subscription runs, the last that is canceled or paused counts, unless a
// plan names its price. c may be nil.
func (c *Customer) Stopped(named Prices) (cause SubscriptionStatus) {
	if c == nil {
		return ""
	}
	anyRunning := false
	lastCreated := int64(-1)
	for _, s := range c.Subscriptions {
		switch {
		case s.Status == Unpaid:
			return Unpaid
		case s.Status.Running():
			anyRunning = true
		case s.Status == Canceled || s.Status == Paused:
			status := s.Status
			if _, name := c.namedItem(&s, named); name != "" {
				status = ""
			}
			// Of two that were made in one second, the same wins in whatever order the map gives them.
			if s.Created > lastCreated || (s.Created == lastCreated && status < cause) {
				cause, lastCreated = status, s.Created
			}
		}
	}
	if anyRunning {
		return ""
	}
	return cause
}

// Subscribes reports whether the customer has a subscription that has not ended. c may be nil.
func (c *Customer) Subscribes() bool {
	if c == nil {
		return false
	}
	for _, s := range c.Subscriptions {
		if !s.Status.Ended() {
			return true
		}
	}
	return false
}

// Customers keeps what Stripe tells us. Each call is safe to repeat. A customer that has been erased stays so.
type Customers interface {
	// LinkCustomer gives an account a customer that Stripe has named for it, unless the account has
	// a customer, or an operator has taken this customer from it. It creates an account that is new.
	LinkCustomer(ctx context.Context, account, customer string) (linked bool, err error)
	RecordStripeInvoice(ctx context.Context, customer, id string, news InvoiceNews) (Outcome, error)
	RecordSubscription(ctx context.Context, customer, id string, news SubscriptionNews) (Outcome, error)
	// StripeCustomer returns the zero Customer for an ID that is not known.
	StripeCustomer(ctx context.Context, id string) (Customer, error)
	// NextDebtor returns the first customer after an ID that has unpaid invoices, or "".
	NextDebtor(ctx context.Context, after string) (id string, unpaid Arrears, err error)
	// StripeInvoices lists up to n of a customer's invoices, by ID, from a cursor.
	StripeInvoices(ctx context.Context, customer, cursor string, n int) (page []Invoice, next string, err error)
	// UpdatePayment changes or creates a payment. change may be called more than once.
	UpdatePayment(ctx context.Context, id string, change func(*Payment)) (Payment, error)
}

// Sale is what an account's checkouts have under way.
type Sale struct {
	// CustomerKey is the idempotency key with which its customer is being created.
	CustomerKey string `json:"customer_key,omitempty"`
	// FormerCustomer is the last customer that an operator has unlinked. Stripe's metadata must not link it again.
	FormerCustomer string `json:"former_customer,omitempty"`
	// Checkouts are the sessions for a subscription that may still be open, oldest first.
	Checkouts []string `json:"checkouts,omitempty"`
}
