// Package stripe reads Stripe's webhook events.
package stripe

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
)

// tolerance is how far a signature's time may be from ours, as in Stripe's own libraries.
const tolerance = 300 * time.Second

// Verify checks the Stripe-Signature header of a body against each secret.
func Verify(header string, body []byte, secrets []string, now time.Time) error {
	var stamp string
	var signatures [][]byte
	for item := range strings.SplitSeq(header, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(item), "="); name {
		case "t":
			stamp = value
		case "v1":
			if signature, err := hex.DecodeString(value); err == nil {
				signatures = append(signatures, signature)
			}
		}
	}
	seconds, err := strconv.ParseInt(stamp, 10, 64)
	if err != nil || len(signatures) == 0 {
		return errors.New("is missing or malformed")
	}
	if !slices.ContainsFunc(secrets, func(secret string) bool {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(stamp + "."))
		mac.Write(body)
		want := mac.Sum(nil)
		return slices.ContainsFunc(signatures, func(got []byte) bool { return hmac.Equal(got, want) })
	}) {
		return errors.New("matches none of the secrets")
	}
	if now.Sub(time.Unix(seconds, 0)).Abs() > tolerance {
		return errors.New("was not made within five minutes of now")
	}
	return nil
}

// Event is the part of one of Stripe's that we read.
type Event struct {
	ID       string `json:"id"`
	Type     string `json:"type"`
	Created  int64  `json:"created"`
	Livemode bool   `json:"livemode"`
	Data     struct {
		Object struct {
			ID       string `json:"id"`
			Customer string `json:"customer"`
			Status   string `json:"status"`
			DueDate  int64  `json:"due_date"`
		} `json:"object"`
		Previous struct {
			Status string `json:"status"`
		} `json:"previous_attributes"`
	} `json:"data"`
}

func (e *Event) ofInvoice() bool      { return strings.HasPrefix(e.Type, "invoice.") }
func (e *Event) ofSubscription() bool { return strings.HasPrefix(e.Type, "customer.subscription.") }

// Parse reads an event. It returns nil for one that tells us nothing.
func Parse(body []byte) (*Event, error) {
	e := new(Event)
	err := json.Unmarshal(body, e)
	object := e.Data.Object
	switch {
	// Other kinds of object have members of these names with other types.
	case e.Type != "" && !e.ofInvoice() && !e.ofSubscription():
		return nil, nil
	case err != nil:
		return nil, err
	case e.Type == "" || e.Type == "invoice.upcoming" || object.Customer == "" || e.ofInvoice() && !billing.Status(object.Status).Known():
		return nil, nil
	case e.Created <= 0 || e.Created >= 1<<37 || object.DueDate < 0 || object.DueDate >= 1<<37:
		return nil, fmt.Errorf("event %q has a time that is out of range", e.ID)
	}
	return e, errors.Join(auth.ValidateID("customer", object.Customer), auth.ValidateID("id", object.ID))
}

// Apply records what the event tells.
func (e *Event) Apply(ctx context.Context, customers billing.Customers) error {
	object, at := e.Data.Object, time.Unix(e.Created, 0).UTC()
	if e.ofSubscription() {
		return customers.RecordSubscription(ctx, object.Customer, object.ID,
			billing.Subscription{Status: object.Status, Previous: e.Data.Previous.Status, AsOf: at})
	}
	news := billing.StripeInvoice{Invoice: billing.Invoice{ID: object.ID, Status: billing.Status(object.Status)}, AsOf: at}
	if object.DueDate != 0 {
		news.StatedDue = time.Unix(object.DueDate, 0).UTC()
	}
	if e.Type == "invoice.payment_failed" || e.Type == "invoice.payment_action_required" || news.Status == billing.Uncollectible {
		news.FailedAt = at
	}
	return customers.RecordStripeInvoice(ctx, object.Customer, news)
}

// IsOtherCredential reports whether text is something that Stripe's dashboard shows near a
// signing secret, and that is copied in its place.
func IsOtherCredential(text string) bool {
	switch kind, _, _ := strings.Cut(text, "_"); kind {
	case "sk", "rk", "pk", "we":
		return true
	default:
		return false
	}
}
