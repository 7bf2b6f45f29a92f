package redis

import (
	"encoding/binary"
	"fmt"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func infoNumber(server *testrig.Redis, name string) float64 {
	found := regexp.MustCompile(`\n` + name + `:([\d.]+)`).FindStringSubmatch(server.Info("default"))
	return must(strconv.ParseFloat(found[1], 64))
}

func commandStat(server *testrig.Redis, command, name string) float64 {
	pattern := regexp.MustCompile(`cmdstat_` + command + `:.*?\b` + name + `=(\d+)`)
	found := pattern.FindStringSubmatch(server.Info("commandstats"))
	if found == nil {
		return 0
	}
	return must(strconv.ParseFloat(found[1], 64))
}

// BenchmarkFullWindow measures a window that is full, and the one script that finds all
// but its last entry expired.
func BenchmarkFullWindow(b *testing.B) {
	limits := []limit.Limit{{Requests: 1000, Window: time.Minute}, {Requests: 10_000_000, Window: 24 * time.Hour}}
	for _, l := range limits {
		b.Run(fmt.Sprint(l.Requests, " in ", l.Window), func(b *testing.B) {
			server := testrig.StartRedis(b)
			s := must(Open(optionsFor(server.URL()), new(outbox.Router), zap.NewNop()))
			defer s.Close()
			spend := limit.Spend{Limits: []limit.Limit{l}, Cost: 1}
			must(s.Spend(b.Context(), spend)) // to load the script
			key, each := s.windowKey(spend.Counter, l), l.Requests/limit.Slots
			var size, micros float64
			for b.Loop() {
				entries := []any{"rpush", key}
				for i := range int64(limit.Slots) {
					at := time.Now().Add(-2 * l.Window * time.Duration(min(limit.Slots-1-i, 1))).UnixMicro()
					entry := []float64{float64(at), float64(each), float64(each * (i + 1))}
					entries = append(entries, must(binary.Append(nil, binary.BigEndian, entry)))
				}
				server.Do("del", key)
				server.Do(entries...)
				size = must(server.Do("memory", "usage", key, "samples", 0).Float64())
				server.Do("config", "resetstat")
				testrig.Equal(b, "remaining", must(s.Spend(b.Context(), spend)).Remaining, l.Requests-each-1)
				micros += commandStat(server, "evalsha", "usec")
			}
			b.ReportMetric(size, "redis-B")
			b.ReportMetric(micros/float64(b.N), "script-µs")
		})
	}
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
			c.Operation = idempotency.Operation{
				Account: "acme", Key: strconv.Itoa(1e18) + i, Method: "POST", Path: "/v1/charges",
				RequestID: c.ID.String(),
			}
			must(s.Claim(b.Context(), c))
			testrig.Must(b, s.Settle(b.Context(), c, idempotency.Settlement{Response: response}))
		},
		"hold and charge": func(s *Store, i string) {
			account := "account " + i[max(len(i)-3, 0):]
			h := &ledger.Hold{Account: account, Cost: 1, Day: 20300101, Lease: time.Minute}
			h.Terms.Quota = ledger.Quota{Amount: 1e9, Per: "month"}
			h.Origin.KeyID, h.Key.RootKeyID = "key_00000000000000000000", "key_00000000000000000000"
			copy(h.Token[:], i)
			testrig.Must(b, s.Reserve(b.Context(), store.Reservation{Hold: h}).HoldErr)
			testrig.Must(b, s.Charge(b.Context(), ledger.Charge{Hold: h, Cost: 1}))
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
			scriptsBefore := commandStat(server, "evalsha", "calls")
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
			b.ReportMetric((commandStat(server, "evalsha", "calls")-scriptsBefore)/float64(b.N), "scripts/op")
			b.ReportMetric((cpu()-cpuBefore)*1e6/float64(b.N), "redis-µs/op")
			testrig.Eventually(b, "the receipts expire", func() bool {
				return b.N == 1 || len(server.Client.Keys(b.Context(), "*:r:*").Val()) == 0
			})
			b.ReportMetric((infoNumber(server, "used_memory")-memoryBefore)/float64(b.N), "redis-B/op")
		})
	}
}
