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
	// Accounts are the latest that have been linked to it. Some may no longer be.
	Accounts []string `json:"accounts,omitempty"`
	// LookupKeys are those that its prices have had, latest first. A key can be moved to a new
	// price, and those who subscribe to the old one must keep their plan.
	LookupKeys []LookupKey `json:"lookup_keys,omitempty"`
	WriteOffs  []WriteOff  `json:"write_offs,omitempty"`
}

// LookupKey is one that a price had at a time, in Unix seconds.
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
		c.Accounts = append(c.Accounts[max(0, len(c.Accounts)-maxRemembered+1):], account)
	}
}

// RecordSubscription takes in a change, in whatever order changes come.
func (c *Customer) RecordSubscription(id string, news SubscriptionNews) Outcome {
	sub := c.Subscriptions[id]
	outcome := sub.merge(news)
	if c.Subscriptions == nil {
		c.Subscriptions = make(map[string]Subscription)
	}
	if c.Subscriptions[id] = sub; len(c.Subscriptions) > maxRemembered {
		delete(c.Subscriptions, slices.MinFunc(slices.Sorted(maps.Keys(c.Subscriptions)), func(a, b string) int {
			return c.Subscriptions[a].compareWorth(c.Subscriptions[b])
		}))
	}
	c.noteLookupKeys(news.LookupKeys)
	c.applyWriteOffs()
	return outcome
}

// compareWorth puts first the subscription that is the least worth remembering.
func (s Subscription) compareWorth(other Subscription) int {
	return cmp.Or(cmp.Compare(other.rank()/final, s.rank()/final), s.AsOf.Compare(other.AsOf))
}

func (c *Customer) noteLookupKeys(keys []LookupKey) {
	all := slices.SortedFunc(slices.Values(slices.Concat(c.LookupKeys, keys)), func(a, b LookupKey) int {
		return cmp.Or(cmp.Compare(b.At, a.At), cmp.Compare(a.Price, b.Price), cmp.Compare(a.Key, b.Key))
	})
	c.LookupKeys = nil
	for _, k := range all {
		if len(c.LookupKeys) < maxRemembered && !slices.ContainsFunc(c.LookupKeys, func(kept LookupKey) bool { return kept.Price == k.Price && kept.Key == k.Key }) {
			c.LookupKeys = append(c.LookupKeys, k)
		}
	}
}

// RecordInvoice brings what is owed in step with an invoice.
func (c *Customer) RecordInvoice(inv *StripeInvoice) {
	c.WriteOffs = slices.DeleteFunc(c.WriteOffs, func(w WriteOff) bool { return w.ID == inv.ID })
	if inv.Status == Uncollectible && inv.Subscription != "" && !inv.Attempted {
		c.WriteOffs = append(c.WriteOffs, WriteOff{inv.Invoice, inv.Subscription, inv.IssuedAt})
		slices.SortFunc(c.WriteOffs, func(a, b WriteOff) int { return cmp.Or(a.IssuedAt.Compare(b.IssuedAt), cmp.Compare(a.ID, b.ID)) })
	}
	_ = c.Unpaid.Record(inv.Invoice) // with MaxUnpaid already, one more changes nothing
	c.applyWriteOffs()
	c.WriteOffs = c.WriteOffs[max(0, len(c.WriteOffs)-maxRemembered):]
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

// namedItem returns a subscription's first item that a plan names, and by what. One for usage counts
// only if no other is named. With none, the name is empty.
func (c *Customer) namedItem(s *Subscription, named Prices) (item Item, name string) {
	for i, its := range s.Items {
		if itsName := c.nameOf(its.Price, named); i == 0 || itsName != "" && (name == "" || item.Metered && !its.Metered) {
			item, name = its, itsName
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

// Current returns the item that decides the customer's plan and cycle, and the name by which a plan knows its price.
// Of several running subscriptions, one that a plan names comes first, and then the one made last. c may be nil.
func (c *Customer) Current(named Prices) (item Item, name string) {
	if c == nil {
		return Item{}, ""
	}
	var created int64
	var chosen string
	for id, s := range c.Subscriptions {
		if !s.Status.Running() {
			continue
		}
		its, itsName := c.namedItem(&s, named)
		if cmp.Or(cmp.Compare(min(len(itsName), 1), min(len(name), 1)), cmp.Compare(s.Created, created), cmp.Compare(id, chosen)) > 0 {
			item, name, created, chosen = its, itsName, s.Created, id
		}
	}
	return item, name
}

// Stopped returns the status of the subscription for which the customer is refused, or "". One that is unpaid
// always counts. While none runs, the last that is canceled or paused counts, unless a plan names its price. c may be nil.
func (c *Customer) Stopped(named Prices) (cause SubscriptionStatus) {
	if c == nil {
		return ""
	}
	var running bool
	last := int64(-1)
	for _, s := range c.Subscriptions {
		switch running = running || s.Status.Running(); s.Status {
		case Unpaid:
			return Unpaid
		case Canceled, Paused:
			its := s.Status
			if _, name := c.namedItem(&s, named); name != "" {
				its = ""
			}
			if s.Created > last || s.Created == last && its < cause {
				cause, last = its, s.Created
			}
		}
	}
	if running {
		return ""
	}
	return cause
}

// Subscribes reports whether the customer has a subscription that has not ended. c may be nil.
func (c *Customer) Subscribes() bool {
	return c != nil && slices.ContainsFunc(slices.Collect(maps.Values(c.Subscriptions)), func(s Subscription) bool { return !s.Status.Ended() })
}

// Customers keeps what Stripe tells us. Each call is safe to repeat. A customer that has been erased stays so.
type Customers interface {
	RecordStripeInvoice(ctx context.Context, customer, id string, news InvoiceNews) (Outcome, error)
	RecordSubscription(ctx context.Context, customer, id string, news SubscriptionNews) (Outcome, error)
	// StripeCustomer returns the zero Customer for one that is not known.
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
	// FormerCustomer is the last that an operator has unlinked, and that Stripe's metadata must not link again.
	FormerCustomer string `json:"former_customer,omitempty"`
	// Checkouts are the sessions for a subscription that may still be open, oldest first.
	Checkouts []string `json:"checkouts,omitempty"`
}
