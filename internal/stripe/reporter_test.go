package stripe_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// reporting is a reporter whose clock a test moves, and a meter that forgets identifiers after a day.
type reporting struct {
	*stripe.Reporter
	t     *testing.T
	store *embedded.Store

	mu  sync.Mutex
	now time.Time
	// answer is the status of the meter's answers, and takes says whether it has then taken the event.
	answer int
	takes  bool
	seen   map[string]time.Time
	billed map[string]int
	dated  int
}

func startReporting(t *testing.T) *reporting {
	t.Helper()
	t.Parallel()
	r := &reporting{
		t: t, store: openStore(t), now: time.Now().Add(time.Minute), answer: 200, takes: true,
		seen: make(map[string]time.Time), billed: make(map[string]int),
	}
	meter := httptest.NewServer(r)
	t.Cleanup(meter.Close)
	r.Reporter = &stripe.Reporter{Store: r.store, Log: zap.NewNop(), Now: func() time.Time { return r.now }}
	r.Client, r.Meter = &stripe.Client{URL: meter.URL, Key: "sk_test_1"}, "calls"
	return r
}

func (r *reporting) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch id := req.FormValue("identifier"); {
	case r.answer == 200 && r.now.Sub(r.seen[id]) < 24*time.Hour:
		http.Error(w, `{"error": {"message": "An event already exists with identifier `+id+`."}}`, 400)
		return
	case r.takes && r.now.Sub(r.seen[id]) >= 24*time.Hour:
		n, _ := strconv.Atoi(req.FormValue("payload[value]"))
		r.seen[id] = r.now
		r.billed[req.FormValue("payload[stripe_customer_id]")] += n
		if req.Form.Has("timestamp") {
			r.dated++
		}
	}
	http.Error(w, "{}", r.answer)
}

func (r *reporting) use(accountID string, cost int64) {
	ctx := r.t.Context()
	h := &ledger.Hold{
		Account: accountID, Terms: ledger.Terms{Postpaid: true, Reported: true},
		Day: ledger.DayOf(time.Now()), Lease: time.Minute,
	}
	rand.Read(h.Token[:])
	_, err := r.store.UpdateAccount(ctx, accountID, func(a *account.Account) error {
		a.StripeCustomer = "cus_" + accountID
		return nil
	})
	holdErr := r.store.Reserve(ctx, store.Reservation{Hold: h}).HoldErr
	rig.Must(r.t, errors.Join(err, holdErr, r.store.Charge(ctx, ledger.Charge{Hold: h, Cost: cost})))
}

// run has a round every hour.
func (r *reporting) run(hours, answer int, takes bool) {
	for range hours {
		r.mu.Lock()
		r.answer, r.takes = answer, takes
		r.mu.Unlock()
		r.Round(r.t.Context())
		r.mu.Lock()
		r.now = r.now.Add(time.Hour)
		r.mu.Unlock()
	}
}

// left returns the amounts that are not reported, by customer, and how many reports are unknown.
func (r *reporting) left() (amounts map[string]int, unknown int) {
	amounts = make(map[string]int)
	rig.Must(r.t, r.store.EachBacklog(r.t.Context(), func(account string, b ledger.Backlog) {
		for _, report := range b.All() {
			amounts["cus_"+account] += int(report.Amount)
			if report.Unknown(r.now) {
				unknown++
			}
		}
	}))
	return amounts, unknown
}

func TestUsageOutlastsDaysOfRefusals(t *testing.T) {
	for _, status := range []int{0, 400, 401, 429} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			r := startReporting(t)
			working := r.Client.URL
			if status == 0 {
				r.Client.URL = "http://" + rig.FreeAddr(t)
			}
			for range 3 {
				r.use("a", 1)
				r.use("b", 10)
				r.run(24, status, false)
			}
			r.Client.URL = working
			r.run(3, 200, true)
			left, _ := r.left()
			rig.Equal(t, "billed, and left", fmt.Sprint(r.billed, left), "map[cus_a:3 cus_b:30] map[]")
			rig.Equal(t, "events dated in a period that may be closed", r.dated, 0)
		})
	}
}

func TestLostAnswerIsNotBilledTwice(t *testing.T) {
	r := startReporting(t)
	r.use("a", 5)
	r.run(1, 500, true)
	r.use("a", 2)
	r.run(20, 429, false)
	r.run(2, 200, true)
	left, _ := r.left()
	rig.Equal(t, "billed, left and dated", fmt.Sprint(r.billed, left, r.dated), "map[cus_a:7] map[] 1")
}

func TestReportThatStripeCouldHaveForgottenIsLeftToTheOperator(t *testing.T) {
	r := startReporting(t)
	r.use("a", 5)
	r.run(1, 500, true)
	r.use("a", 2)
	r.run(30, 429, false)
	r.run(30, 200, true)
	left, unknown := r.left()
	rig.Equal(t, "billed, left and unknown", fmt.Sprint(r.billed, left, unknown), "map[cus_a:7] map[cus_a:5] 1")
}

func TestDaysOfServerErrorsLeaveFewReportsUnknown(t *testing.T) {
	r := startReporting(t)
	for i := range 100 {
		r.use(fmt.Sprint(i), 1)
	}
	r.run(72, 503, false)
	r.run(2, 200, true)
	left, unknown := r.left()
	rig.Equal(t, "billed and unknown", len(r.billed)+unknown, 100)
	rig.Equal(t, fmt.Sprint("at most 15 are left, of ", len(left)), len(left) <= 15, true)
}

func TestReportThatACopyOfTheStoreHasSentIsLeftToTheOperator(t *testing.T) {
	r := startReporting(t)
	r.use("a", 22)
	b, err := r.store.Backlog(t.Context(), "a")
	rig.Must(t, err)
	r.seen[b.Open.ID] = r.now
	r.run(2, 200, true)
	left, unknown := r.left()
	rig.Equal(t, "left and unknown", fmt.Sprint(left, unknown), "map[cus_a:22] 1")
}

func TestLateUsageOfOneWhoHasCanceledIsKept(t *testing.T) {
	r := startReporting(t)
	r.use("a", 4)
	r.run(2, 429, false)
	rig.Must(t, deliver(t.Context(), &stripe.Mirror{Store: r.store}, "a", 1, sub(1, 1, "canceled", pro, was("active"))))
	r.run(2, 200, true)
	left, _ := r.left()
	rig.Equal(t, "billed and left", fmt.Sprint(r.billed, left), "map[] map[cus_a:4]")
}
