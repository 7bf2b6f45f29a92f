package bench

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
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

// storeResponses writes n records of keyed requests straight to Redis, for a thousand of the accounts.
func storeResponses(server *rig.Redis, n int) {
	const script = `
		local shard, operation, first, count = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
		for i = first, first + count - 1 do
			local key = 'tollgate:{' .. shard .. '}:op:' .. string.sub(redis.sha1hex(i), 1, 20)
			redis.call('HSET', key, 's', '2', 't', 'twelve bytes', 'l', '1', 'o', operation, 'r', 'a response')
			redis.call('PEXPIRE', key, 86400000)
		end
		return count`
	const accounts = 1000
	for i := range accounts {
		id := fmt.Sprint("account-", i)
		operation, _ := cbor.Marshal(idempotency.Operation{Account: id}) // which cannot fail
		server.Do("eval", script, 0, fmt.Sprintf("%02x", shard.Of(id)), operation, i*n/accounts, n/accounts)
	}
}

// redisWork returns the processor time of Redis's main thread, and the commands that it has run.
func redisWork(b *testing.B, server *rig.Redis) (seconds, commands float64) {
	info := server.Client.InfoMap(b.Context())
	number := func(section, name string) float64 {
		n, err := strconv.ParseFloat(info.Item(section, name), 64)
		rig.Must(b, err)
		return n
	}
	seconds = number("CPU", "used_cpu_sys_main_thread") + number("CPU", "used_cpu_user_main_thread")
	return seconds, number("Stats", "total_commands_processed")
}

// readHistories reads the history of every account, 1,000 at a time, and returns how many there are.
func readHistories(b *testing.B, reports ledger.Reports) (n int) {
	ctx := longwork.Context(b.Context())
	for after := ""; ; {
		accounts, err := reports.LedgerAccounts(ctx, after, 1000)
		rig.Must(b, err)
		if len(accounts) == 0 {
			return n
		}
		histories, err := reports.Histories(ctx, accounts)
		rig.Must(b, err)
		n, after = n+len(histories), accounts[len(accounts)-1]
	}
}

type question struct {
	name string
	ask  func()
}

func questionsTo(c *rig.Caddy, now time.Time) []question {
	usage := func(query string) func() {
		return func() { c.Admin("GET", "usage"+query, "").Want(200).WantBody("account-99999") }
	}
	last := now.AddDate(0, 0, -now.Day()).Format("2006-01-")
	return []question{
		{"nothing", func() { time.Sleep(time.Second) }},
		{"usage", usage("")},
		{"usage of the last 30 days", usage("?from=" + now.AddDate(0, 0, -29).Format(time.DateOnly))},
		{"usage of 27 days that are not a month", usage("?from=" + last + "01&to=" + last + "27")},
		{"usage of 15 days", usage("?from=" + last + "08&to=" + last + "22")},
		{"the summary", func() { c.Admin("GET", "usage/summary", "").Want(200).WantBody("account-99999") }},
		{"all of usage as CSV", func() { c.Tollgate("usage", "--csv") }},
		{"a search", func() { c.Admin("GET", "accounts?q=t-99999", "").Want(200).WantBody("account-99999") }},
		{"an erasure", func() { c.Admin("DELETE", "accounts/account-7", "").Want(200) }},
	}
}

func questionsOfStatements(b *testing.B, c *rig.Caddy, accounts int) []question {
	page := func(query, want string) func() {
		return func() { c.Admin("GET", "statements"+query, "").Want(200).WantBody(want) }
	}
	return []question{
		{"a page of 100 statements", page("", "account-0")},
		{"a page of 1,000 statements", page("?limit=1000", "account-0")},
		{"a page of a month with no statements", page("?month=2001-01", `"items":[]`)},
		{"all statements as CSV", func() {
			rig.Equal(b, "lines", strings.Count(c.Tollgate("statements", "--csv"), "\n"), 1+accounts)
		}},
	}
}

// questionsOfRedis are asked after questionsTo.
func questionsOfRedis(b *testing.B, c *rig.Caddy, server *rig.Redis) []question {
	opts := redis.Options{URL: server.URL(), Mode: redis.Standalone, Prefix: "tollgate", Timeout: time.Second}
	return []question{
		{"every history", func() {
			s, err := redis.Open(opts, new(outbox.Router), zap.NewNop())
			rig.Must(b, err)
			rig.Equal(b, "histories", readHistories(b, s), 100_000)
			rig.Must(b, s.Close())
		}},
		{"the first usage after an upgrade", func() {
			unlink := []any{"unlink", "tollgate:{00}:ledgers:checked"}
			for sh := range shard.Count {
				unlink = append(unlink, fmt.Sprintf("tollgate:{%02x}:ledgers", sh))
			}
			server.Do(unlink...)
			c.Admin("GET", "usage", "").Want(200).WantBody("account-99999")
		}},
	}
}

// timeQuestion returns how long a question takes, and the slowest of the metered requests that it sends meanwhile.
func timeQuestion(c *rig.Caddy, q question) (took, slowest time.Duration) {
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
	q.ask()
	took = time.Since(began)
	close(done)
	caller.Wait()
	return took, slowest
}

// BenchmarkReports times what an operator asks of 100,000 accounts, and the slowest metered request meanwhile.
// Redis also holds 1,000,000 stored responses.
func BenchmarkReports(b *testing.B) {
	upstream, now := startNginx(b), time.Now().UTC()
	export := exportWithUsage(100_000, now)
	for _, store := range stores {
		b.Run(store.name, func(b *testing.B) {
			option, server := store.start(b)
			c := startCaddy(b, upstream, rig.Config{
				Store: option, App: "key acme k; plan default { postpaid }", Site: "api_auth; api_meter; " + proxy,
			})
			defer c.Stop()
			if server != nil {
				server.Do("config", "set", "appendonly", "no") // or a rewrite would take a core
			}
			_, err := c.Pipe(export, "tollgate", "import")
			rig.Must(b, err)
			// The caller's own account has a statement too.
			c.Do(rig.Request{Key: "k"}).Want(200)
			questions := append(questionsOfStatements(b, c, 100_001), questionsTo(c, now)...)
			work := func() (seconds, commands float64) { return 0, 0 }
			if server != nil {
				storeResponses(server, 1_000_000)
				questions = append(questions, questionsOfRedis(b, c, server)...)
				work = func() (seconds, commands float64) { return redisWork(b, server) }
			}
			for _, q := range questions {
				secondsBefore, commandsBefore := work()
				took, slowest := timeQuestion(c, q)
				seconds, commands := work()
				fmt.Printf("%s, %s: %.2f s, the slowest request %d ms",
					store.name, q.name, took.Seconds(), slowest.Milliseconds())
				if server != nil {
					fmt.Printf("; in Redis %.2f s and %.0f commands", seconds-secondsBefore, commands-commandsBefore)
				}
				fmt.Println()
			}
		})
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
