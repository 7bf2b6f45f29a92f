package billing

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func at(day int) time.Time { return time.Date(2030, 1, day, 0, 0, 0, 0, time.UTC) }

// eachOrder calls check with the events doubled and shuffled, many times.
func eachOrder[E any](events []E, check func([]E)) {
	rng, events := rand.New(rand.NewPCG(7, 8)), slices.Concat(events, events)
	for range 200 {
		rng.Shuffle(len(events), func(i, j int) { events[i], events[j] = events[j], events[i] })
		check(events)
	}
}

func TestInvoiceEventsInAnyOrder(t *testing.T) {
	event := func(status Status, day int, due, failed time.Time) StripeInvoice {
		return StripeInvoice{Invoice{ID: "in", Status: status}, at(day), due, failed}
	}
	var none time.Time
	for _, tc := range []struct {
		events []StripeInvoice
		want   Invoice
	}{
		{[]StripeInvoice{event(Open, 1, none, none)}, Invoice{"in", Open, none}},
		{[]StripeInvoice{event(Open, 1, none, none), event(Open, 2, none, at(2)), event(Open, 5, none, at(5))}, Invoice{"in", Open, at(2)}},
		{[]StripeInvoice{event(Open, 1, at(10), none), event(Open, 2, at(20), at(2))}, Invoice{"in", Open, at(20)}},
		{[]StripeInvoice{event(Open, 2, none, at(2)), event(Uncollectible, 9, none, at(9))}, Invoice{"in", Uncollectible, at(2)}},
		{[]StripeInvoice{event(Open, 2, none, at(2)), event(Paid, 2, none, none), event(Open, 3, none, at(3))}, Invoice{"in", Paid, at(2)}},
	} {
		eachOrder(tc.events, func(events []StripeInvoice) {
			var inv StripeInvoice
			for _, e := range events {
				inv.Merge(e)
			}
			if inv.Invoice != tc.want {
				t.Fatalf("got %+v, want %+v, from %+v", inv.Invoice, tc.want, events)
			}
		})
	}
}

func TestSubscriptionEventsInAnyOrder(t *testing.T) {
	type event struct {
		id, status, previous string
		day                  int
	}
	for _, tc := range []struct {
		events    []event
		suspended bool
	}{
		{[]event{{"a", "active", "", 1}, {"a", "past_due", "active", 2}}, false},
		{[]event{{"a", "active", "", 1}, {"a", "unpaid", "past_due", 2}}, true},
		{[]event{{"a", "unpaid", "past_due", 2}, {"a", "active", "unpaid", 3}}, false},
		{[]event{{"a", "unpaid", "past_due", 2}, {"a", "active", "unpaid", 2}}, false},
		{[]event{{"a", "canceled", "", 2}, {"a", "active", "", 2}}, true},
		{[]event{{"a", "canceled", "", 2}, {"b", "incomplete", "", 3}, {"b", "active", "incomplete", 3}}, false},
		{[]event{{"a", "unpaid", "", 2}, {"b", "active", "", 3}}, true},
	} {
		eachOrder(tc.events, func(events []event) {
			var c Customer
			for _, e := range events {
				c.RecordSubscription(e.id, Subscription{e.status, e.previous, at(e.day)})
			}
			if c.Suspended() != tc.suspended {
				t.Fatalf("suspended is %t after %+v", c.Suspended(), events)
			}
		})
	}
}
