package stripe

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// world is the store of a fleet with one account, and Stripe's API. It uses no socket, and so runs on synctest's clock.
type world struct {
	began time.Time

	mu       sync.Mutex
	backlog  ledger.Backlog
	holder   string
	leaseEnd time.Time
	// status is Stripe's answer. calls has the time of each call, and the key that made it.
	status int
	calls  []string
}

func (*world) AccountByID(context.Context, string) (*account.Account, error) {
	return &account.Account{StripeCustomer: "cus_1"}, nil
}

func (w *world) EachBacklog(_ context.Context, each func(string, ledger.Backlog)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	each("acme", w.backlog)
	return nil
}

func (w *world) UpdateBacklog(_ context.Context, _ string, change func(*ledger.Backlog) error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return change(&w.backlog)
}

func (w *world) Lead(_ context.Context, _, holder string, lease time.Duration) (bool, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if holder != w.holder && time.Now().Before(w.leaseEnd) {
		return false, nil
	}
	w.holder, w.leaseEnd = holder, time.Now().Add(lease)
	return true, nil
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	key := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	w.calls = append(w.calls, fmt.Sprint(key, "@", time.Since(w.began)))
	answer := httptest.NewRecorder()
	http.Error(answer, "{}", w.status)
	return answer.Result(), nil
}

// newWorld returns a world with usage that has just been charged.
func newWorld(status int) *world {
	w := &world{began: time.Now(), status: status}
	w.backlog.Add(ledger.Token{1}, 5, w.began)
	return w
}

// startNode runs a reporter, whose API key is its name, until ctx ends.
func (w *world) startNode(ctx context.Context, name string) {
	client := &Client{URL: "https://stripe.test", Key: name, transport: w}
	reporting := Reporting{Client: client, Meter: "calls", Every: time.Minute}
	go (&Reporter{Reporting: reporting, Store: w, Log: zap.NewNop(), Now: time.Now}).Run(ctx)
}

// callsAfter moves the clock, and returns the calls so far.
func (w *world) callsAfter(d time.Duration) string {
	time.Sleep(d)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(w.calls, " ")
}

func TestReportIsSentEachRoundUntilTakenAndLessOftenIfRejected(t *testing.T) {
	for _, tc := range []struct {
		status int
		runFor time.Duration
		want   string
	}{
		{200, time.Hour, "a@1m0s"},
		{429, 4 * time.Minute, "a@1m0s a@2m0s a@3m0s a@4m0s"},
		{500, 4 * time.Minute, "a@1m0s a@2m0s a@3m0s a@4m0s"},
		{400, 4 * time.Hour, "a@1m0s a@2m0s a@4m0s a@8m0s a@16m0s a@32m0s a@1h4m0s a@2h4m0s a@3h4m0s"},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(tc.status)
			w.startNode(t.Context(), "a")
			rig.Equal(t, fmt.Sprint("calls that get ", tc.status), w.callsAfter(tc.runFor), tc.want)
		})
	}
}

func TestOneNodeReportsUntilItStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(http.StatusTooManyRequests)
		first, stop := context.WithCancel(t.Context())
		w.startNode(first, "a")
		time.Sleep(30 * time.Second)
		w.startNode(t.Context(), "b")
		rig.Equal(t, "calls", w.callsAfter(100*time.Second), "a@1m0s a@2m0s")
		stop()
		rig.Equal(t, "calls", w.callsAfter(30*time.Second), "a@1m0s a@2m0s b@2m30s")
	})
}

func TestCallIsRetriedOnlyWhileThatCouldHelp(t *testing.T) {
	for status, want := range map[int]int{200: 1, 400: 1, 401: 1, 409: maxTries, 429: maxTries, 503: maxTries} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(status)
			client := &Client{URL: "https://stripe.test", Key: "sk_test_1", transport: w}
			_, err := client.get(t.Context(), "/v1/prices", nil, new(struct{}))
			rig.Equal(t, "it succeeds", err == nil, status == 200)
			rig.Equal(t, fmt.Sprint("calls that get ", status), len(w.calls), want)
		})
	}
}
