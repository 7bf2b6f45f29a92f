package stripe

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
)

// Event is a webhook event of Stripe's.
type Event struct {
	ID       string    `json:"id"`
	Type     string    `json:"type"`
	Created  timestamp `json:"created"`
	Livemode bool      `json:"livemode"`
	Data     struct {
		Object   json.RawMessage `json:"object"`
		Previous json.RawMessage `json:"previous_attributes"`
	} `json:"data"`
}

func (e Event) id() string { return e.ID }

// Skipped is why an event is not applied. Sending it again would not help.
type Skipped struct {
	Reason string
	// Warning, unless empty, is what an operator must know. It has no text of the event's, so that there
	// are only a few distinct warnings.
	Warning string
}

func (s *Skipped) Error() string { return s.Reason }

var (
	errIrrelevant = &Skipped{Reason: "the event changes no invoice, subscription or payment for credits"}
	errThin       = &Skipped{
		Reason: "a thin event does not say what has changed; make an endpoint whose payload style is Snapshot",
		Warning: "Stripe has sent a thin event, which does not say what has changed; " +
			"make a webhook endpoint whose payload style is Snapshot, and give api_stripe_webhook its secret",
	}
	errMeter = &Skipped{
		Reason: "the event says that Stripe has dropped some usage",
		Warning: "Stripe has dropped meter events after it had taken them, so some usage is not billed; " +
			"the meter's page in its dashboard says which, and why",
	}
)

func unreadable(cause error) error {
	return &Skipped{
		Reason:  "the event could not be read: " + cause.Error(),
		Warning: "an event from Stripe could not be read; the log has its ID",
	}
}

// Parse reads an event. It fails with a *Skipped.
func Parse(body []byte) (*Event, error) {
	var kind struct{ Object, Type string }
	switch err := json.Unmarshal(body, &kind); {
	case err != nil:
		return nil, unreadable(err)
	case kind.Type == "v1.billing.meter.error_report_triggered" || kind.Type == "v1.billing.meter.no_meter_found":
		return nil, errMeter
	case kind.Object == "v2.core.event" || strings.HasPrefix(kind.Type, "v1.") || strings.HasPrefix(kind.Type, "v2."):
		return nil, errThin
	case handlerOf(kind.Type) == nil:
		return nil, errIrrelevant
	}
	e := new(Event)
	if err := json.Unmarshal(body, e); err != nil {
		return nil, unreadable(err)
	}
	if e.Created == 0 {
		return nil, unreadable(errors.New("it has no time"))
	}
	return e, nil
}

// IDOf returns the ID of an event that may be unreadable otherwise.
func IDOf(body []byte) string {
	var e struct{ ID string }
	_ = json.Unmarshal(body, &e) // or it has none
	return e.ID
}

// handlerOf returns nil for a type of event that tells us nothing.
func handlerOf(kind string) func(*Mirror, context.Context, *Event) (changed bool, err error) {
	switch {
	case strings.HasPrefix(kind, "customer.subscription."):
		return applyEvent[subscription]
	case strings.HasPrefix(kind, "invoice.") && kind != "invoice.upcoming":
		return applyEvent[invoice]
	case kind == "checkout.session.completed", kind == "checkout.session.async_payment_succeeded":
		return (*Mirror).applyCheckout
	case kind == "charge.refunded":
		return (*Mirror).applyRefund
	case kind == "refund.failed", kind == "refund.updated", kind == "charge.refund.updated":
		return (*Mirror).applyFailedRefund
	case strings.HasPrefix(kind, "charge.dispute."):
		return (*Mirror).applyDispute
	default:
		return nil
	}
}

// objectOf reads an event's object, with any earlier attributes put in the place of its own.
func objectOf[T any](e *Event, earlier json.RawMessage) (*T, error) {
	object := new(T)
	err := json.Unmarshal(e.Data.Object, object)
	if err == nil && earlier != nil {
		err = json.Unmarshal(earlier, object)
	}
	if err != nil {
		return nil, unreadable(err)
	}
	return object, nil
}
