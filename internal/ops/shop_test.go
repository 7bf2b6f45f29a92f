package ops_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// standIn answers as Stripe would, where every price is 5 USD.
type standIn struct {
	refusing    atomic.Bool
	lookups     atomic.Int64
	lastSession atomic.Pointer[url.Values]
}

func (f *fixture) startStripe() *standIn {
	s, mux := new(standIn), http.NewServeMux()
	mux.HandleFunc("GET /v1/prices/", func(w http.ResponseWriter, r *http.Request) {
		s.lookups.Add(1)
		if s.refusing.Load() {
			http.Error(w, `{"error": {"message": "no permission"}}`, http.StatusForbidden)
			return
		}
		fmt.Fprintf(w, `{"id": %q, "currency": "usd", "unit_amount": 500}`, path.Base(r.URL.Path))
	})
	mux.HandleFunc("POST /v1/customers", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"id": "cus_1"}`)
	})
	mux.HandleFunc("POST /v1/checkout/sessions", func(w http.ResponseWriter, r *http.Request) {
		if r.ParseForm() == nil {
			s.lastSession.Store(&r.PostForm)
		}
		fmt.Fprint(w, `{"id": "cs_1", "url": "https://checkout.example/1"}`)
	})
	server := httptest.NewServer(mux)
	f.t.Cleanup(server.Close)
	f.mirror.Client = &stripe.Client{URL: server.URL, Key: "rk_test_1"}
	return s
}

func checkoutOf(c ops.Checkout) ops.CreateCheckoutInput {
	c.SuccessURL = "https://example.com/thanks"
	return ops.CreateCheckoutInput{Account: "acme", Checkout: c}
}

func TestKeyHolderBuysOnlyPacksAndOnlyAsAGuest(t *testing.T) {
	f := newFixture(t)
	s := f.startStripe()
	must(f, f.CreateCheckout, customer(ops.Owner), checkoutOf(ops.Checkout{Pack: "small"}))
	rig.Equal(t, "an owner's customer", s.lastSession.Load().Get("customer"), "cus_1")
	must(f, f.CreateCheckout, customer(ops.KeyHolder), checkoutOf(ops.Checkout{Pack: "small"}))
	rig.Equal(t, "a key holder's customer", s.lastSession.Load().Get("customer"), "")

	err := try(f, f.CreateCheckout, customer(ops.KeyHolder), checkoutOf(ops.Checkout{Plan: "pro"}))
	rig.Equal(t, "a plan", err, ops.ErrNeedsLink)
}

func TestOnlyAnOperatorChoosesAPlansPrice(t *testing.T) {
	f := newFixture(t)
	s := f.startStripe()
	old := checkoutOf(ops.Checkout{Plan: "pro", Price: "price_old"})
	rig.Equal(t, "for an owner", codeOf(try(f, f.CreateCheckout, customer(ops.Owner), old)), ops.Forbidden)
	must(f, f.CreateCheckout, operator, old)
	rig.Equal(t, "the price", s.lastSession.Load().Get("line_items[0][price]"), "price_old")
}

func TestFailedLookupOfAPriceIsSoonTriedAgain(t *testing.T) {
	f := newFixture(t)
	s := f.startStripe()
	wantAfter := func(d time.Duration, cost string, lookups int64) {
		t.Helper()
		f.pass(d)
		offers := must(f, f.ListOffers, customer(ops.KeyHolder), ops.ListOffersInput{Wait: time.Minute})
		rig.Equal(t, "the cost", offers.Packs[0].Cost, cost)
		rig.Equal(t, "lookups of the two prices", s.lookups.Swap(0), lookups)
	}
	s.refusing.Store(true)
	wantAfter(0, "", 2)
	s.refusing.Store(false)
	wantAfter(-time.Minute, "", 0) // the clock goes back, so that a slow machine cannot end the pause
	wantAfter(time.Minute+5*time.Second, "5.00 USD", 2)
	wantAfter(5*time.Minute, "5.00 USD", 0)
	s.refusing.Store(true)
	wantAfter(5*time.Minute, "5.00 USD", 2)
}
