package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v85"
	"github.com/stripe/stripe-go/v85/webhook"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const stripeSite = `api_auth; api_billing
	api_stripe_webhook /stripe { secret whsec_new whsec_old }
	api_stripe_webhook /test { secret whsec_new; test_mode }
	PROXY`

func daysAgo(n int) int64 { return time.Now().AddDate(0, 0, -n).Unix() }

// stripeEvent returns a live event whose object has the given members, and checks
// that Stripe's own library reads from it what we mean it to hold.
func stripeEvent(t *testing.T, kind stripe.EventType, created int64, id, customer, status, more string) string {
	t.Helper()
	object := fmt.Sprintf(`{"id": %q, "customer": %q, "status": %q%s}`, id, customer, status, more)
	body := fmt.Sprintf(
		`{"id": "evt_1", "object": "event", "type": %q, "created": %d, "livemode": true, "data": {"object": %s}}`,
		kind, created, object)
	var event stripe.Event
	var invoice stripe.Invoice
	var subscription stripe.Subscription
	rig.Must(t, json.Unmarshal([]byte(body), &event))
	rig.Must(t, json.Unmarshal(event.Data.Raw, &invoice))
	rig.Must(t, json.Unmarshal(event.Data.Raw, &subscription))
	rig.Equal(t, "as the SDK reads it",
		fmt.Sprint(event.Livemode, event.Created, invoice.Customer.ID, subscription.Customer.ID,
			string(invoice.Status), string(subscription.Status), invoice.DueDate != 0),
		fmt.Sprint(true, created, customer, customer, status, status, strings.Contains(more, `"due_date": 1`)))
	return body
}

func signed(path, secret string, at time.Time, body string) request {
	payload := &webhook.UnsignedPayload{Payload: []byte(body), Secret: secret, Timestamp: at}
	header := webhook.GenerateTestSignedPayload(payload).Header
	return request{Method: "POST", Path: path, Body: body, Header: []string{"Stripe-Signature", header}}
}

func deliver(c *rig.Caddy, events ...string) {
	for _, body := range events {
		c.Do(signed("/stripe", "whsec_new", time.Now(), body)).Want(200)
	}
}

func TestStripesInvoicesDecideThe402(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{Store: store, App: acmeKey, Site: stripeSite})
		call := request{Key: acme}
		auto := func(kind stripe.EventType, ago int, status string) string {
			return stripeEvent(t, kind, daysAgo(ago), "in_auto", "cus_1", status, `, "due_date": null`)
		}
		sent := func(kind stripe.EventType, status string) string {
			due := fmt.Sprint(`, "due_date": `, daysAgo(10))
			return stripeEvent(t, kind, daysAgo(40), "in_sent", "cus_1", status, due)
		}

		deliver(c, sent(stripe.EventTypeInvoiceFinalized, "open"))
		c.Do(call).Want(200)
		c.Admin("PUT", "accounts/acme", `{"stripe_customer": "cus_1"}`).Want(200)
		c.Do(call).WantCode(402, "payment_required").WantBody("in_sent")
		deliver(c, sent(stripe.EventTypeInvoiceVoided, "void"), sent(stripe.EventTypeInvoiceFinalized, "open"))
		c.Do(call).Want(200)

		deliver(c, auto(stripe.EventTypeInvoiceCreated, 10, "draft"),
			auto(stripe.EventTypeInvoiceFinalized, 10, "open"))
		c.Do(call).Want(200)
		deliver(c, auto(stripe.EventTypeInvoicePaymentFailed, 6, "open"))
		c.Do(call).Want(200)
		deliver(c, auto(stripe.EventTypeInvoicePaymentFailed, 9, "open"))
		c.Do(call).WantCode(402, "payment_required").WantBody("in_auto")
		deliver(c, auto(stripe.EventTypeInvoicePaid, 0, "paid"), auto(stripe.EventTypeInvoicePaymentFailed, 9, "open"))
		c.Do(call).Want(200)

		c.Admin("PUT", "accounts/acme/invoices/own", `{"status": "paid"}`).Want(200)
		table := strings.Join(strings.Fields(c.Tollgate("invoices", "list", "acme")), " ")
		rig.Contains(t, table, "own paid - admin in_auto paid", "stripe in_sent void")
	})
}

func TestSubscriptionDoesNotLiftASuspensionByHand(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{Store: store, App: acmeKey, Site: stripeSite})
		update := func(ago int, status string) {
			const updated = stripe.EventTypeCustomerSubscriptionUpdated
			deliver(c, stripeEvent(t, updated, daysAgo(ago), "sub_1", "cus_1", status, ""))
		}
		c.Admin("PUT", "accounts/acme", `{"stripe_customer": "cus_1"}`).Want(200)
		c.Do(request{Key: acme}).Want(200)
		update(2, "unpaid")
		c.Do(request{Key: acme}).Want(402)
		c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).WantBody(`"stripe_suspended":true`)
		update(1, "active")
		update(2, "unpaid")
		c.Do(request{Key: acme}).Want(402)
		c.Admin("PATCH", "accounts/acme", `{"suspended": false}`).WantBody(`"stripe_suspended":false`)
		c.Do(request{Key: acme}).Want(200)
	})
}

func TestOnlySignedLiveEventsApply(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{App: acmeKey, Site: stripeSite})
	c.Admin("PUT", "accounts/acme", `{"stripe_customer": "cus_1"}`).Want(200)
	now := time.Now()
	canceled := stripeEvent(t, stripe.EventTypeCustomerSubscriptionDeleted, now.Unix(),
		"sub_1", "cus_1", "canceled", "")
	inTestMode := strings.Replace(canceled, `"livemode": true`, `"livemode": false`, 1)

	tampered := signed("/stripe", "whsec_new", now, "{}")
	tampered.Body = canceled
	for _, r := range []request{
		tampered, {Method: "POST", Path: "/stripe", Body: canceled}, signed("/stripe", "whsec_other", now, canceled),
		signed("/stripe", "whsec_new", now.Add(-6*time.Minute), canceled),
		signed("/stripe", "whsec_new", now.Add(time.Hour), canceled),
	} {
		c.Do(r).WantCode(400, "signature_invalid")
	}
	c.Raw("POST /stripe HTTP/1.1\nHost: api\nContent-Length: 1048577\n\n").WantCode(413, "request_too_large")
	c.Do(request{Path: "/stripe"}).Want(405)
	for _, ignored := range []string{
		inTestMode, "not JSON", "{}", `{"type": "charge.succeeded", "data": {"object": {"status": 7}}}`,
	} {
		c.Do(signed("/stripe", "whsec_old", now, ignored)).Want(200).WantBody(`"applied":false`)
	}
	c.Do(request{Key: acme}).Want(200)

	rotating := signed("/test", "whsec_new", now, inTestMode)
	rotating.Header[1] = strings.Replace(rotating.Header[1], ",", ",v1=00ff,v0=x,", 1)
	c.Do(rotating).Want(200).WantBody(`"applied":true`)
	c.Do(request{Key: acme}).Want(402)
	c.Upstream.WantDeliveries(1)
}
