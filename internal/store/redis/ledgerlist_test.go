package redis

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// send sends a command to a shard's primary.
func send(t *testing.T, s *Store, sh shard.Shard, args ...any) {
	t.Helper()
	testrig.Must(t, s.link.do(t.Context(), command(sh, args...)))
}

// probeAsEarlierRelease does what a node of an earlier release does when it starts, and every 2 s.
func probeAsEarlierRelease(t *testing.T, s *Store) { send(t, s, 0, "del", s.key(0, "probe")) }

func beginUnlistedLedger(t *testing.T, s *Store, account string) {
	send(t, s, shard.Of(account), "hset", s.ledgerKeys(account)[0], "account", account, "203012p", 1)
}

// passQuietTime has the store as it is once no node of an earlier release has been seen for a while.
func passQuietTime(t *testing.T, s *Store) {
	send(t, s, 0, "set", s.key(0, "probe"), fmt.Sprint(quietPrefix, time.Now().Add(-2*leastQuiet).UnixMicro()))
}

// reported returns the accounts that a report of some periods gives.
func reported(t *testing.T, s *Store, periods ...ledger.Period) string {
	t.Helper()
	accounts := make(map[string]bool)
	note := func(account string, _ ledger.Tally) { accounts[account] = true }
	testrig.Must(t, s.EachUsage(longwork.Context(t.Context()), periods, note))
	return strings.Join(slices.Sorted(maps.Keys(accounts)), " ")
}

// wantReport checks a report's accounts, and whether it scans the keys.
func wantReport(t *testing.T, s *Store, servers []*testrig.Redis, want string, wantScan bool) {
	t.Helper()
	scans := func() (n float64) {
		for _, server := range servers {
			n += commandStat(server, "scan", "calls")
		}
		return n
	}
	before := scans()
	testrig.Equal(t, "accounts", reported(t, s, 203012), want)
	testrig.Equal(t, "the keys were scanned", scans() > before, wantScan)
}

func TestReportOfANewStoreScansNothing(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	must(s.Grant(t.Context(), ledger.Grant{Account: "acme", ID: "a", Amount: 1}))
	testrig.Must(t, s.Health(t.Context()).Err)
	wantReport(t, s, []*testrig.Redis{server}, "acme", false)
}

func TestReportsFindTheLedgersOfEarlierReleases(t *testing.T) {
	testrig.EachRedis(t, func(t *testing.T, deployment testrig.Deployment) {
		opts, servers := optionsFor(deployment.URL), deployment.Servers
		opts.Mode = deployment.Mode
		s := open(t, opts)
		defer s.Close()
		probeAsEarlierRelease(t, s)
		beginUnlistedLedger(t, s, "acme")
		testrig.Must(t, s.Health(t.Context()).Err) // which probes
		wantReport(t, s, servers, "acme", true)

		// The other node goes on between two of its probes.
		beginUnlistedLedger(t, s, "hooli")
		testrig.Equal(t, "listed", fmt.Sprint(must(s.LedgerAccounts(t.Context(), "", 5))), "[acme hooli]")
		beginUnlistedLedger(t, s, "initech")
		send(t, s, shard.Of("hooli"), "del", s.ledgerKeys("hooli")[0]) // as its erasure does
		passQuietTime(t, s)
		wantReport(t, s, servers, "acme initech", true)
		wantReport(t, s, servers, "acme initech", false)
		testrig.Equal(t, "names", reported(t, s), "acme initech")

		// Such a node comes back.
		probeAsEarlierRelease(t, s)
		beginUnlistedLedger(t, s, "umbrella")
		wantReport(t, s, servers, "acme initech umbrella", true)
	})
}

func TestUpgradedStoreIsListedEvenAtMaxmemory(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	server.Do("set", "tollgate:{00}:format", formatVersion)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	beginUnlistedLedger(t, s, "acme")
	server.Do("config", "set", "maxmemory", 1)
	testrig.Equal(t, "accounts", reported(t, s, 203012), "acme")
}

func TestEvictedListIsMadeAgain(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	must(s.Grant(t.Context(), ledger.Grant{Account: "acme", ID: "a", Amount: 1}))
	// Only the list can be evicted, and then any key could have been.
	server.Do("expire", s.ledgerListKeys[shard.Of("acme")], 3600)
	server.Do("config", "set", "maxmemory-policy", "volatile-random")
	server.Do("config", "set", "maxmemory", 1)
	testrig.Eventually(t, "the list is evicted", func() bool {
		return server.Do("exists", s.ledgerListKeys[shard.Of("acme")]).Val() == int64(0)
	})
	server.Do("config", "set", "maxmemory", 0)
	server.Do("config", "set", "maxmemory-policy", "allkeys-lru")
	testrig.Equal(t, "accounts", reported(t, s, 203012), "acme")
}

func TestAccountThatIsErasedDuringAScanIsNotListed(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	relay := testrig.StartRelay(t, server.Addr)
	s := open(t, optionsFor("redis://"+relay.Addr))
	defer s.Close()
	probeAsEarlierRelease(t, s)
	beginUnlistedLedger(t, s, "acme")
	relay.Before(relistScript.sha, sync.OnceFunc(func() { server.Do("del", s.ledgerKeys("acme")[0]) }))
	testrig.Equal(t, "names", reported(t, s), "")
}

func TestReportsAreTheSameHoweverLedgersAreRead(t *testing.T) {
	t.Parallel()
	for name, setting := range map[string][]any{
		"listpacks":    {"ping"},
		"hash tables":  {"config", "set", "hash-max-ziplist-entries", 0},
		"no DUMP":      {"acl", "setuser", "default", "-dump"},
		"no OBJECT":    {"acl", "setuser", "default", "-object"},
		"uncompressed": {"config", "set", "rdbcompression", "no"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, server := t.Context(), testrig.StartRedis(t)
			server.Do(setting...)
			s := open(t, optionsFor(server.URL()))
			defer s.Close()
			must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "203012q", Amount: 1}))
			server.Do("hset", s.ledgerKeys("acme")[0], "203011q", 7, "20301129q", 3, "20301130q", 4, "20301130t", 9,
				"203012p", int64(1<<62+1), "20301201p", int64(1<<62+1), "203012s", 5, "20301202s", 5)

			var sums, days []ledger.Tally
			testrig.Must(t, s.EachUsage(ctx, []ledger.Period{203012, 20301130}, func(_ string, sum ledger.Tally) {
				sums = append(sums, sum)
			}))
			testrig.Must(t, s.EachDaily(ctx, []ledger.Period{20301130, 20301202}, func(_ string, d []ledger.Tally) {
				days = append(days, d...)
			}))
			want := []ledger.Tally{{Split: ledger.Split{Quota: 4, Postpaid: 1<<62 + 1}, Sandbox: 5}}
			testrig.Equal(t, "sums", fmt.Sprint(sums), fmt.Sprint(want))
			want = []ledger.Tally{{Split: ledger.Split{Quota: 4}}, {Sandbox: 5}}
			testrig.Equal(t, "days", fmt.Sprint(days), fmt.Sprint(want))
			testrig.Equal(t, "November", must(s.Histories(ctx, []string{"acme"}))[0].Months[203011].Quota, 7)
		})
	}
}
