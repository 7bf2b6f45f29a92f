package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	mockfiles "github.com/stripe/stripe-mock/embedded"
	mock "github.com/stripe/stripe-mock/server"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// stripeMock checks a call against Stripe's OpenAPI file, and answers it with a fixture.
var stripeMock = sync.OnceValues(func() (*mock.StubServer, error) {
	fixtures, fixturesErr := mock.LoadFixtures(mockfiles.OpenAPIFixtures, "")
	spec, err := mock.LoadSpec(mockfiles.OpenAPISpec, "")
	if err = errors.Join(err, fixturesErr); err != nil {
		return nil, err
	}
	return mock.NewStubServer(fixtures, spec, true, false)
})

// standIn is a Stripe with state. Each call must first pass stripe-mock.
type standIn struct {
	t   *testing.T
	URL string
	mux *http.ServeMux

	mu sync.Mutex
	// webhook is where events go. With none they are missed.
	webhook *rig.Caddy
	// fault, unless nil, is given each call, and may answer in the place of serve.
	fault    func(w http.ResponseWriter, r *http.Request, serve http.Handler)
	objects  []*stripeObject
	answered map[string][]byte
	billed   map[string]int64
	calls    int
}

// stripeObject has the members of each kind that the stand-in keeps.
type stripeObject struct {
	ID            string            `json:"id"`
	Object        string            `json:"object"`
	Type          string            `json:"type,omitempty"`
	Created       int64             `json:"created"`
	Livemode      bool              `json:"livemode"`
	Customer      string            `json:"customer,omitempty"`
	Status        string            `json:"status,omitempty"`
	URL           string            `json:"url,omitempty"`
	Mode          string            `json:"mode,omitempty"`
	PaymentStatus string            `json:"payment_status,omitempty"`
	PaymentIntent string            `json:"payment_intent,omitempty"`
	AmountTotal   int64             `json:"amount_total,omitempty"`
	UnitAmount    int64             `json:"unit_amount,omitempty"`
	Currency      string            `json:"currency,omitempty"`
	DueDate       int64             `json:"due_date,omitempty"`
	LookupKey     string            `json:"lookup_key,omitempty"`
	Metadata      map[string]string `json:"metadata,omitempty"`
	Recurring     map[string]string `json:"recurring,omitempty"`
	Items         *stripeList       `json:"items,omitempty"`
	Price         *stripeObject     `json:"price,omitempty"`
	PeriodStart   int64             `json:"current_period_start,omitempty"`
	PeriodEnd     int64             `json:"current_period_end,omitempty"`
	Data          json.RawMessage   `json:"data,omitempty"`

	form url.Values
}

type stripeList struct {
	Data    []*stripeObject `json:"data"`
	HasMore bool            `json:"has_more"`
}

func startStandIn(t *testing.T) *standIn {
	t.Helper()
	s := &standIn{t: t, mux: http.NewServeMux(), answered: make(map[string][]byte), billed: make(map[string]int64)}
	monthly := map[string]string{"interval": "month"}
	for _, p := range []stripeObject{
		{ID: "price_basic", UnitAmount: 900, Recurring: monthly},
		{ID: "price_pro", UnitAmount: 4900, LookupKey: "pro_monthly", Recurring: monthly},
		{ID: "price_yearly", UnitAmount: 49000, Recurring: map[string]string{"interval": "year"}},
		{ID: "price_small", UnitAmount: 1000},
		{ID: "price_metered", Recurring: map[string]string{"interval": "month", "usage_type": "metered"}},
	} {
		p.Currency = "usd"
		s.add("price", &p)
	}
	for path, kind := range map[string]string{
		"prices": "price", "customers": "customer",
		"subscriptions": "subscription", "invoices": "invoice", "events": "event",
	} {
		s.handle("GET /v1/"+path, func(r *http.Request) (any, string) { return s.list(kind, r.Form), "" })
		s.handle("GET /v1/"+path+"/{id}", func(r *http.Request) (any, string) { return s.find(r.PathValue("id")), "" })
	}
	s.handle("POST /v1/customers", func(r *http.Request) (any, string) {
		return s.add("customer", &stripeObject{Metadata: metadataIn(r.Form)}), ""
	})
	s.handle("POST /v1/checkout/sessions", s.createSession)
	s.handle("POST /v1/checkout/sessions/{id}/expire", func(r *http.Request) (any, string) {
		session := s.find(r.PathValue("id"))
		if session.Status != "open" {
			return nil, "Only a session that is open can be expired."
		}
		session.Status = "expired"
		return session, ""
	})
	s.handle("POST /v1/billing_portal/sessions", func(r *http.Request) (any, string) {
		return stripeObject{URL: s.URL + "/billing/" + r.FormValue("customer")}, ""
	})
	s.handle("POST /v1/billing/meter_events", func(r *http.Request) (any, string) {
		id, customer := r.FormValue("identifier"), r.FormValue("payload[stripe_customer_id]")
		if s.find(id) != nil {
			return nil, "An event already exists with identifier " + id + "."
		} else if r.FormValue("event_name") != "calls" {
			return nil, "No active meter has that event name."
		}
		n, _ := strconv.ParseInt(r.FormValue("payload[value]"), 10, 64)
		s.billed[customer] += n
		return s.add("billing.meter_event", &stripeObject{ID: id}), ""
	})
	s.mux.HandleFunc("GET /pay/{id}", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `<!doctype html><form method="post"><button id="pay">Pay</button></form>`)
	})
	s.mux.HandleFunc("POST /pay/{id}", func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, s.pay(r.URL.Path).form.Get("success_url"), http.StatusSeeOther)
	})
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

// option returns the stripe option, with more lines.
func (s *standIn) option(lines string) string {
	return "stripe { api_key rk_test_standin; api_url " + s.URL + "; " + lines + " }; "
}

// with runs f, which may change the stand-in.
func (s *standIn) with(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// checkAgainstStripeMock fails the test if Stripe's OpenAPI file does not allow a request.
func (s *standIn) checkAgainstStripeMock(r *http.Request) {
	checker, err := stripeMock()
	if err != nil {
		s.t.Error(err)
		return
	}
	body, _ := io.ReadAll(r.Body) // a part of a body fails the check
	checked, verdict := r.Clone(r.Context()), httptest.NewRecorder()
	checked.Body, r.Body = io.NopCloser(bytes.NewReader(body)), io.NopCloser(bytes.NewReader(body))
	checker.HandleRequest(verdict, checked)
	if verdict.Code != 200 && r.Context().Err() == nil {
		s.t.Errorf("stripe-mock refuses %s %s %s: %s", r.Method, r.URL, body, verdict.Body)
	}
}

func (s *standIn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/v1/") {
		s.checkAgainstStripeMock(r)
	}
	s.mu.Lock()
	fault := s.fault
	s.calls++
	s.mu.Unlock()
	if fault != nil {
		fault(w, r, s.mux)
	} else {
		s.mux.ServeHTTP(w, r)
	}
}

// handle adds a call that answers with an object, with a nil one for 404, or with a refusal's message.
func (s *standIn) handle(pattern string, serve func(*http.Request) (answer any, refusal string)) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		key := r.Header.Get("Idempotency-Key")
		_ = r.ParseForm()
		if key == "" || s.answered[key] == nil {
			answer, refusal := serve(r)
			encoded, _ := json.Marshal(answer)
			if refusal != "" {
				http.Error(w, fmt.Sprintf(`{"error": {"message": %q}}`, refusal), 400)
				return
			} else if string(encoded) == "null" {
				http.Error(w, `{"error": {"code": "resource_missing", "message": "No such object."}}`, 404)
				return
			}
			s.answered[key] = encoded
		}
		_, _ = w.Write(s.answered[key])
	})
}

func (s *standIn) add(kind string, o *stripeObject) *stripeObject {
	o.ID = cmp.Or(o.ID, fmt.Sprint(kind[:3], "_", len(s.objects)))
	o.Object, o.Created, o.Livemode = kind, time.Now().Unix(), true
	s.objects = append(s.objects, o)
	return o
}

func (s *standIn) find(id string) *stripeObject {
	if i := slices.IndexFunc(s.objects, func(o *stripeObject) bool { return o.ID == id }); i >= 0 {
		return s.objects[i]
	}
	return nil
}

// list has the latest first, and only a few on a page.
func (s *standIn) list(kind string, query url.Values) stripeList {
	const pageSize = 3
	list, after := stripeList{Data: []*stripeObject{}}, query.Get("starting_after")
	fits := func(name, value string) bool {
		return !query.Has(name) || query.Get(name) == "all" || slices.Contains(query[name], value)
	}
	for _, o := range slices.Backward(s.objects) {
		switch {
		case after != "":
			if o.ID == after {
				after = ""
			}
		case o.Object != kind || !fits("customer", o.Customer) || !fits("status", o.Status) ||
			!fits("lookup_keys[]", o.LookupKey) || !fits("types[]", o.Type):
		case len(list.Data) == pageSize:
			list.HasMore = true
		default:
			list.Data = append(list.Data, o)
		}
	}
	return list
}

func (s *standIn) count(kind, status string) (n int) {
	s.with(func() {
		for _, o := range s.objects {
			if o.Object == kind && o.Status == status {
				n++
			}
		}
	})
	return n
}

func metadataIn(form url.Values) map[string]string {
	metadata := make(map[string]string)
	for name := range form {
		if key, ok := strings.CutPrefix(name, "metadata["); ok {
			metadata[strings.TrimSuffix(key, "]")] = form.Get(name)
		}
	}
	return metadata
}

func (s *standIn) createSession(r *http.Request) (any, string) {
	session := &stripeObject{
		Customer: r.FormValue("customer"), Mode: r.FormValue("mode"), Status: "open",
		Metadata: metadataIn(r.Form), Items: new(stripeList), form: r.Form,
	}
	if r.Form.Has("customer") && s.find(session.Customer) == nil {
		return nil, "No such customer."
	}
	for i := 0; r.Form.Has(fmt.Sprintf("line_items[%d][price]", i)); i++ {
		price := s.find(r.FormValue(fmt.Sprintf("line_items[%d][price]", i)))
		if price == nil || (price.Recurring != nil) != (session.Mode == "subscription") ||
			r.Form.Has(fmt.Sprintf("line_items[%d][quantity]", i)) == (price.Recurring["usage_type"] == "metered") {
			return nil, "The price does not suit the mode or the quantity."
		}
		session.AmountTotal += price.UnitAmount
		session.Items.Data = append(session.Items.Data, &stripeObject{
			Price: price, PeriodStart: time.Now().Unix() - 5, PeriodEnd: time.Now().AddDate(0, 1, 0).Unix(),
		})
	}
	s.add("checkout.session", session)
	session.URL = s.URL + "/pay/" + session.ID
	return session, ""
}

// change changes an object, or makes it if it is new, and sends its event.
func (s *standIn) change(kind string, o *stripeObject, change func(*stripeObject)) {
	s.mu.Lock()
	change(o)
	if o.Object == "" {
		name := kind[:strings.LastIndexByte(kind, '.')]
		s.add(strings.TrimPrefix(name, "customer."), o)
	}
	data, _ := json.Marshal(map[string]*stripeObject{"object": o})
	body, _ := json.Marshal(s.add("event", &stripeObject{Type: kind, Data: data}))
	webhook := s.webhook
	s.mu.Unlock()
	if webhook != nil {
		deliver(webhook, string(body))
	}
}

// pay completes the checkout at a URL, and returns its subscription or else the session.
// It returns nil if that is not open.
func (s *standIn) pay(page string) (bought *stripeObject) {
	var session *stripeObject
	var open bool
	s.with(func() {
		session = s.find(path.Base(page))
		open = session.Status == "open"
		if open {
			session.Status = "complete"
		}
	})
	if !open {
		return nil
	}
	bought = session
	if session.Mode == "subscription" {
		bought = &stripeObject{Customer: session.Customer, Status: "active", Items: session.Items}
		s.change("customer.subscription.created", bought, func(*stripeObject) {})
	}
	s.change("checkout.session.completed", session, func(o *stripeObject) {
		o.PaymentStatus, o.Items = "paid", nil
		if o.Mode == "payment" {
			o.PaymentIntent = "pi_" + o.ID
		}
	})
	return bought
}

func (s *standIn) billedTo(customer string) (n int64) {
	s.with(func() { n = s.billed[customer] })
	return n
}
