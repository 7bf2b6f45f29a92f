package bench

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// exportWithUsage returns an export of n accounts, each of which has used something on ten days of this
// month and of the last.
func exportWithUsage(n int, now time.Time) string {
	var text strings.Builder
	text.WriteString(`{"tollgate_export":1}` + "\n")
	for i := range n {
		id := fmt.Sprint("account-", i)
		fmt.Fprintf(&text, `{"document":{"table":"accounts","name":%[1]q,"value":{"id":%[1]q}}}`+"\n", id)
		var usage []string
		for _, t := range []time.Time{now, now.AddDate(0, 0, -now.Day())} {
			month := ledger.DayOf(t).Month()
			usage = append(usage, fmt.Sprintf(`"%d":{"quota":%d}`, month, 10*(i+1)))
			for day := range ledger.Period(10) {
				usage = append(usage, fmt.Sprintf(`"%d":{"quota":%d}`, month*100+3*day+1, i+1))
			}
		}
		fmt.Fprintf(&text, `{"ledger":{"account":%q,"credits":0,"usage":{%s}}}`+"\n", id, strings.Join(usage, ","))
	}
	return fmt.Sprintf("%s{\"sha256\":\"%x\"}\n", text.String(), sha256.Sum256([]byte(text.String())))
}

// BenchmarkReports times what an operator asks of 100,000 accounts, and the slowest metered request meanwhile.
func BenchmarkReports(b *testing.B) {
	upstream, now := startNginx(b), time.Now().UTC()
	export := exportWithUsage(100_000, now)
	for _, store := range stores {
		option, _ := store.start(b)
		c := startCaddy(b, upstream, rig.Config{
			Store: option, App: "key acme k; plan default { postpaid }", Site: "api_auth; api_meter; " + proxy,
		})
		_, err := c.Pipe(export, "tollgate", "import")
		rig.Must(b, err)
		for _, question := range []struct {
			name string
			ask  func()
		}{
			{"nothing", func() { time.Sleep(time.Second) }},
			{"usage", func() { c.Admin("GET", "usage", "").Want(200) }},
			{"usage of the last 30 days", func() {
				c.Admin("GET", "usage?from="+now.AddDate(0, 0, -29).Format(time.DateOnly), "").Want(200)
			}},
			{"usage of 27 days that are not a month", func() {
				last := now.AddDate(0, 0, -now.Day()).Format("2006-01-")
				c.Admin("GET", "usage?from="+last+"01&to="+last+"27", "").Want(200)
			}},
			{"all of usage as CSV", func() { c.Tollgate("usage", "--csv") }},
			{"a search", func() { c.Admin("GET", "accounts?q=t-99999", "").Want(200).WantBody("account-99999") }},
			{"an erasure", func() { c.Admin("DELETE", "accounts/account-7", "").Want(200) }},
		} {
			var slowest time.Duration
			var caller sync.WaitGroup
			done := make(chan struct{})
			caller.Go(func() {
				for {
					began := time.Now()
					c.Do(rig.Request{Key: "k"}).Want(200)
					slowest = max(slowest, time.Since(began))
					select {
					case <-done:
						return
					case <-time.After(5 * time.Millisecond):
					}
				}
			})
			began := time.Now()
			question.ask()
			took := time.Since(began)
			close(done)
			caller.Wait()
			fmt.Printf("%s, %s: %.2f s, the slowest request %d ms\n",
				store.name, question.name, took.Seconds(), slowest.Milliseconds())
		}
		c.Stop()
	}
}

// BenchmarkPages opens each page of the console and the portal on 100,000 accounts: once as soon as
// they are stored, and then 20 times more.
func BenchmarkPages(b *testing.B) {
	export := exportWithUsage(100_000, time.Now().UTC())
	for _, store := range stores {
		option, _ := store.start(b)
		c := startCaddy(b, "", rig.Config{
			Store: option,
			App:   "plan default { quota 1000 month }",
			Site:  "api_console /console/*; api_portal /portal/*; api_auth; api_meter",
		})
		_, err := c.Pipe(export, "tollgate", "import")
		rig.Must(b, err)
		for range 2000 {
			c.Do(rig.Request{Key: "sk_live_unknown"})
		}
		path, token := c.Link("console_link")
		operator, customer := c.Visit(), c.SignIn("accounts/account-7/portal_link")
		operator.Post(path, "token", token).Want(303)
		for _, page := range []string{
			"/console/", "/console/accounts?q=t-99999", "/console/accounts", "/console/account?id=account-7",
			"/console/refusals", "/console/refusals?request_id=x", "/console/attention", "/console/blocks",
			"/console/audit", "/portal/", "/portal/keys", "/portal/billing", "/portal/refusals",
			"/console/account/usage.csv?id=account-7",
		} {
			v := operator
			if strings.HasPrefix(page, "/portal") {
				v = customer
			}
			var times []float64
			var whole time.Duration
			for began := time.Now(); len(times) <= 20 || whole == 0; time.Sleep(20 * time.Millisecond) {
				asked := time.Now()
				resp := v.Get(page).Want(200)
				times = append(times, time.Since(asked).Seconds()*1000)
				if whole == 0 && !strings.Contains(resp.Body, `http-equiv="refresh"`) {
					whole = time.Since(began)
				}
			}
			median, _, most := spread(times, func(t float64) float64 { return t })
			fmt.Printf("%s, %s: median %.0f ms, slowest %.0f ms, whole after %.1f s\n",
				store.name, page, median, most, whole.Seconds())
		}
		c.Stop()
	}
}
