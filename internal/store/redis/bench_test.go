package redis

import (
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func infoNumber(server *testrig.Redis, name string) float64 {
	return must(strconv.ParseFloat(regexp.MustCompile(`\n` + name + `:([\d.]+)`).FindStringSubmatch(server.Info("default"))[1], 64))
}

// BenchmarkRedisCost measures what each kind of work costs Redis, in its main
// thread's time and in memory that stays, with 64 callers at once.
func BenchmarkRedisCost(b *testing.B) {
	response := &idempotency.Response{Status: 200, Body: make([]byte, 500), Header: []idempotency.Field{
		{Name: "Content-Type", Values: []string{"application/json"}}, {Name: "Content-Length", Values: []string{"500"}},
		{Name: "Date", Values: []string{time.RFC1123}}, {Name: "Via", Values: []string{"1.1 Caddy"}},
	}}
	for name, work := range map[string]func(s *Store, i string){
		"limit, new caller": func(s *Store, i string) { must(s.Spend(b.Context(), hourly(i, 1000))) },
		"limit, hot caller": func(s *Store, _ string) { must(s.Spend(b.Context(), hourly("hot", 1e9))) },
		"limit, refusal":    func(s *Store, _ string) { must(s.Spend(b.Context(), hourly("flood", 1))) },
		"claim and settle": func(s *Store, i string) {
			c := newClaim(i, 1)
			c.Operation = idempotency.Operation{Account: "acme", Key: strconv.Itoa(1e18) + i, Method: "POST", Path: "/v1/charges", RequestID: c.ID.String()}
			must(s.Claim(b.Context(), c))
			testrig.Must(b, s.Settle(b.Context(), c, idempotency.Settlement{Response: response}))
		},
		"key": func(s *Store, i string) {
			k := auth.Key{Account: "account " + i, Type: auth.Secret, Environment: auth.Live, Scopes: auth.Scopes{"*"}}
			k.Mint(time.Now())
			testrig.Must(b, s.CreateKey(b.Context(), k))
		},
	} {
		b.Run(name, func(b *testing.B) {
			server := testrig.StartRedis(b)
			opts := optionsFor(server.URL())
			opts.Timeout = time.Second
			s := must(Open(opts, new(outbox.Router), zap.NewNop()))
			defer s.Close()
			cpu := func() float64 {
				return infoNumber(server, "used_cpu_sys_main_thread") + infoNumber(server, "used_cpu_user_main_thread")
			}
			cpuBefore, memoryBefore := cpu(), infoNumber(server, "used_memory")
			b.ResetTimer()
			var next atomic.Int64
			var wg sync.WaitGroup
			for range 64 {
				wg.Go(func() {
					for i := next.Add(1); i <= int64(b.N); i = next.Add(1) {
						work(s, strconv.FormatInt(i, 10))
					}
				})
			}
			wg.Wait()
			b.StopTimer()
			b.ReportMetric((cpu()-cpuBefore)*1e6/float64(b.N), "redis-µs/op")
			testrig.Eventually(b, "the receipts expire", func() bool { return b.N == 1 || len(server.Client.Keys(b.Context(), "*:r:*").Val()) == 0 })
			b.ReportMetric((infoNumber(server, "used_memory")-memoryBefore)/float64(b.N), "redis-B/op")
		})
	}
}
