package stripe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// These are the parts of Stripe's objects that we read. An event is in its endpoint's API version,
// so they have the members of the versions both before and since basil.

// reference is the ID of an object, which may have been expanded in its place.
type reference string

func (r *reference) UnmarshalJSON(data []byte) error {
	if data[0] != '{' {
		return json.Unmarshal(data, (*string)(r))
	}
	return json.Unmarshal(data, &struct{ ID *string }{(*string)(r)})
}

// timestamp is in Unix seconds. Zero is none.
type timestamp int64

func (t *timestamp) UnmarshalJSON(data []byte) error {
	if err := json.Unmarshal(data, (*int64)(t)); err != nil || *t >= 0 && *t < 1<<37 {
		return err
	}
	return fmt.Errorf("the time %d is out of range", *t)
}

func (t timestamp) time() time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.Unix(int64(t), 0).UTC()
}

// owned is an object of a customer, or of an Account that stands for one.
type owned struct {
	ID              string    `json:"id"`
	Customer        reference `json:"customer"`
	CustomerAccount reference `json:"customer_account"`
}

func (o owned) id() string { return o.ID }

// owners returns the IDs by which an account may be linked to the object.
func (o owned) owners() []string {
	ids := slices.Compact([]string{string(o.Customer), string(o.CustomerAccount)})
	return slices.DeleteFunc(ids, func(id string) bool { return id == "" })
}

func (o owned) validate() error {
	err := valid.ID("id", o.ID)
	for _, owner := range o.owners() {
		err = errors.Join(err, valid.ID("customer", owner))
	}
	return err
}

// ownerParameter returns the name under which a call takes an owner's ID.
func ownerParameter(customer string) string {
	if strings.HasPrefix(customer, "acct_") {
		return "customer_account"
	}
	return "customer"
}

type period struct {
	Start timestamp `json:"current_period_start"`
	End   timestamp `json:"current_period_end"`
}

type recurrence struct {
	Interval  string `json:"interval"`
	Count     uint16 `json:"interval_count"`
	UsageType string `json:"usage_type"`
}

type price struct {
	ID         string     `json:"id"`
	LookupKey  string     `json:"lookup_key"`
	Currency   string     `json:"currency"`
	UnitAmount *int64     `json:"unit_amount"`
	Recurring  recurrence `json:"recurring"`
}

func (p price) metered() bool { return p.Recurring.UsageType == "metered" }

type subscription struct {
	owned
	period
	Status  billing.SubscriptionStatus `json:"status"`
	Created timestamp                  `json:"created"`
	Anchor  timestamp                  `json:"billing_cycle_anchor"`
	Pause   *struct {
		Behavior string `json:"behavior"`
	} `json:"pause_collection"`
	Items struct {
		Data []struct {
			period
			Price price `json:"price"`
		} `json:"data"`
	} `json:"items"`
}

func (s *subscription) state() billing.SubscriptionState {
	state := billing.SubscriptionState{
		Status: s.Status, Created: int64(s.Created),
		GivesAway: s.Pause != nil && s.Pause.Behavior == "mark_uncollectible",
	}
	for _, item := range s.Items.Data {
		p, count := cmp.Or(item.period, s.period), int(max(item.Price.Recurring.Count, 1))
		schedule := ledger.Schedule{
			Cycle: ledger.Cycle{Start: int64(p.Start), End: int64(p.End)}, MonthDay: s.Anchor.time().Day(),
		}
		switch item.Price.Recurring.Interval {
		case "day":
			schedule.Days = count
		case "week":
			schedule.Days = 7 * count
		case "month":
			schedule.Months = count
		case "year":
			schedule.Months = 12 * count
		}
		state.Items = append(state.Items, billing.Item{
			Price: item.Price.ID, Metered: item.Price.metered(), Schedule: schedule,
		})
	}
	return state
}

func (s *subscription) path() string { return "/v1/subscriptions/" + url.PathEscape(s.ID) }

func (s *subscription) record(
	ctx context.Context, store billing.Customers, customer string, o origin[*subscription],
) (billing.Outcome, error) {
	news := billing.SubscriptionNews{
		Change: changeOf(o, s, (*subscription).state), GaveAway: cmp.Or(o.before, s).state().GivesAway,
	}
	if o.kind == "customer.subscription.created" {
		news.From, news.GaveAway = billing.Created, false
	}
	for _, item := range s.Items.Data {
		if item.Price.LookupKey != "" {
			news.LookupKeys = append(news.LookupKeys, billing.LookupKey{
				Price: item.Price.ID, Key: item.Price.LookupKey, At: o.at.Unix(),
			})
		}
	}
	return store.RecordSubscription(ctx, customer, s.ID, news)
}

type invoice struct {
	owned
	Status       billing.Status `json:"status"`
	DueDate      timestamp      `json:"due_date"`
	AttemptCount int            `json:"attempt_count"`
	Transitions  struct {
		Finalized timestamp `json:"finalized_at"`
		GivenUp   timestamp `json:"marked_uncollectible_at"`
	} `json:"status_transitions"`
	Subscription reference `json:"subscription"`
	Parent       struct {
		Details struct {
			Subscription reference `json:"subscription"`
		} `json:"subscription_details"`
	} `json:"parent"`
}

func (inv *invoice) state() billing.InvoiceState {
	return billing.InvoiceState{Status: inv.Status, Due: inv.DueDate.time()}
}

func (inv *invoice) path() string { return "/v1/invoices/" + url.PathEscape(inv.ID) }

func (inv *invoice) record(
	ctx context.Context, store billing.Customers, customer string, o origin[*invoice],
) (billing.Outcome, error) {
	if !inv.Status.Known() { // a draft is not owed
		return billing.Outcome{}, nil
	}
	failed := o.kind == "invoice.payment_failed" || o.kind == "invoice.payment_action_required"
	news := billing.InvoiceNews{Change: changeOf(o, inv, (*invoice).state), InvoiceFacts: billing.InvoiceFacts{
		IssuedAt: cmp.Or(inv.Transitions.Finalized.time(), o.at), Attempted: failed || inv.AttemptCount > 0,
		Subscription: string(cmp.Or(inv.Parent.Details.Subscription, inv.Subscription)),
	}}
	switch {
	case failed:
		news.FailedAt = o.at
	case news.Asked && news.Attempted && inv.Status.Unpaid():
		news.FailedAt = news.IssuedAt // which is when Stripe first tries
	case inv.Status == billing.Uncollectible:
		news.FailedAt = cmp.Or(inv.Transitions.GivenUp.time(), o.at)
	}
	if o.before != nil && o.before.Status == billing.Paid && inv.Status.Unpaid() {
		news.ReopenedAt = o.at
	}
	return store.RecordStripeInvoice(ctx, customer, inv.ID, news)
}

// origin is where we have the state of a T from: an event, or with no kind, an answer.
type origin[T any] struct {
	event, kind string
	at          time.Time
	// before is the object before the event, if that tells.
	before T
	// seen is as in a billing.Change.
	seen string
}

func changeOf[T any, S billing.State](o origin[*T], object *T, state func(*T) S) billing.Change[S] {
	change := billing.Change[S]{Event: o.event, At: o.at, To: state(object), Asked: o.kind == "", Seen: o.seen}
	if o.before != nil {
		change.From = state(o.before).Key()
	}
	return change
}
