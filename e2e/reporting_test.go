package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const reportOften = "meter calls; report_every 100ms"

func awaitReported(t *testing.T, c *rig.Caddy) {
	t.Helper()
	rig.Eventually(t, "all usage is reported", func() bool {
		h := health(c)
		return h.Unsettled == 0 && h.Unreported != nil && h.Unreported.Reports == 0
	})
}

func TestUsageReachesStripeOnceThroughFaultsAndKills(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		a, s := startShop(t, store, reportOften, "plan post { postpaid }")
		nodes := []*rig.Caddy{a}
		if store != rig.Embedded {
			nodes = append(nodes, rig.NewCaddy(t, a.Upstream, a.Config))
			nodes[1].Start()
		}
		var keys []rig.Key
		for i := range 4 {
			keys = append(keys, a.CreateKey(fmt.Sprintf(`{"account": "a%d"}`, i)))
			change := fmt.Sprintf(`{"plan": "post", "stripe_customer": "cus_%d"}`, i/2)
			a.Admin("PATCH", fmt.Sprint("accounts/a", i), change).Want(200)
		}
		var calls atomic.Int64
		taken, killed := make(chan struct{}), make(chan struct{})
		s.with(func() {
			s.fault = func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
				switch n := calls.Add(1); {
				case n == 7:
					serve.ServeHTTP(httptest.NewRecorder(), r)
					close(taken)
					<-killed
				case n%5 == 1:
					serve.ServeHTTP(httptest.NewRecorder(), r)
					panic(http.ErrAbortHandler)
				case n%5 == 3:
					w.WriteHeader([]int{429, 500}[n%2])
				default:
					serve.ServeHTTP(w, r)
				}
			}
		})
		var served [2]int64
		use := func(i int) {
			nodes[i/4%len(nodes)].Do(request{Key: keys[i%4].Secret, Idem: []string{"", rand.Text()}[i%3%2]}).Want(200)
			served[i%4/2]++
		}
		rig.Eventually(t, "a report is taken, and not answered", func() bool {
			use(int(served[0] + served[1]))
			select {
			case <-taken:
				return true
			default:
				return false
			}
		})
		for _, c := range nodes {
			c.Kill()
			c.Start()
		}
		close(killed)
		for i := range 24 {
			use(i)
		}
		awaitReported(t, a)
		rig.Equal(t, "billed", [2]int64{s.billedTo("cus_0"), s.billedTo("cus_1")}, served)
	})
}

func TestUsageThatCannotBeReportedIsListedAndKept(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, s := startShop(t, store, "meter typo; report_every 100ms", "plan post { quota 1 day; postpaid }")
		c.Admin("PUT", "accounts/acme", `{"plan": "post"}`).Want(200)
		for range 4 {
			c.Do(request{Key: acme}).Want(200)
		}
		listed := strings.Join(strings.Fields(c.Tollgate("stripe", "reports")), " ")
		rig.Contains(t, listed, "acme tollgate_", " 3 ", "no_customer")
		rig.Contains(t, c.Output("", "tollgate", "health"), "usage of 3 waits", "will not reach Stripe without you")
		metrics := rig.NewClient(t, "http://"+c.AdminAddr).Do(request{Path: "/metrics"}).Body
		rig.Contains(t, metrics, "tollgate_unreported_usage 3", "tollgate_reports_stuck 1")

		c.Admin("PATCH", "accounts/acme", `{"stripe_customer": "cus_1"}`).Want(200)
		rig.Eventually(t, "it is rejected", func() bool {
			return strings.Contains(c.Admin("GET", "stripe/reports", "").Body, `"rejected"`)
		})
		c.Do(request{Key: acme}).Want(200)
		reports := items[ops.Report](c, "stripe/reports?account=acme")
		rig.Contains(t, reports[0].Error, "No active meter")
		c.Do(request{Key: acme}).Want(200) // which the operator has not seen
		c.Tollgate("stripe", "dismiss", "acme", reports[1].ID, "1")
		c.Admin("DELETE", "accounts/acme/reports/"+reports[1].ID+"?amount=1", "").Want(404)

		c.Config.App = strings.Replace(c.Config.App, "typo", "calls", 1)
		rig.Must(t, c.Reload())
		c.Admin("POST", "accounts/acme/reports/"+reports[0].ID+"/resend", "") // which only saves it a wait
		awaitReported(t, c)
		rig.Equal(t, "billed", s.billedTo("cus_1"), 4)
		c.Admin("GET", "audit?account=acme", "").WantBody("DELETE /accounts/{id}/reports/{report}")
	})
}

func TestUsageIsBilledOnceThoughBothEndsOfAMoveReportIt(t *testing.T) {
	t.Parallel()
	old, s := startShop(t, rig.Embedded, "meter calls; report_every 1h", "")
	sub := s.pay(checkout(old, "acme", `"plan": "pro"`))
	s.pay(checkout(old, "acme", `"pack": "small"`))
	for range 6 + 10 + 3 {
		old.Do(request{Key: acme}).Want(200)
	}
	for _, store := range []string{rig.StartRedis(t).Store(), rig.Embedded} {
		export := old.Admin("GET", "export", "").Want(200).Body
		moved := rig.NewCaddy(t, old.Upstream, old.Config)
		moved.Config.Store = store
		moved.Start()
		moved.Admin("POST", "import", export).Want(200)
		moved.Do(request{Key: acme}).Want(200).WantHeader("X-Quota-Remaining", "0")
		old.Config.App = strings.Replace(old.Config.App, "1h", "100ms", 1)
		rig.Must(t, old.Reload())
		awaitReported(t, old)
		old = moved
	}
	old.Config.App = strings.Replace(old.Config.App, "1h", "100ms", 1)
	rig.Must(t, old.Reload())
	awaitReported(t, old)
	old.Admin("POST", "stripe/sync", "{}").Want(200)
	u := ownUsage(old)
	rig.Equal(t, "billed, used and credits", fmt.Sprint(s.billedTo(sub.Customer), u.Used, u.Credits), "5 21 0")
}
