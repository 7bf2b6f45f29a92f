package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

const megabyte = 1_000_000

func settlementOf(account string, length int) (*idempotency.Claim, idempotency.Settlement) {
	op := idempotency.Operation{Account: account, StartedAt: time.Now().UnixMilli()}
	id := idempotency.NewID(account, rand.Text())
	c := &idempotency.Claim{ID: id, Operation: op, Lease: time.Minute, TTL: time.Hour}
	return c, idempotency.Settlement{Response: &idempotency.Response{Status: 200, Body: make([]byte, length)}}
}

func storeResponse(t *testing.T, s *Store, account string, length int) {
	t.Helper()
	c, ending := settlementOf(account, length)
	testrig.Must(t, s.Settle(t.Context(), c, ending))
}

// storeUncounted writes a record of a megabyte, as a node of an earlier release does.
func storeUncounted(server *testrig.Redis, s *Store, account string) {
	c, ending := settlementOf(account, megabyte)
	key := s.operationKey(c.ID)
	server.Do("hset", key, "s", 2, "t", c.Token[:], "l", 0, "o", c.EncodedOperation(), "r", ending.Response.Encode())
	server.Do("expire", key, 3600)
}

func awaitMegabytes(t *testing.T, s *Store, account string, want int64) {
	t.Helper()
	testrig.Eventually(t, fmt.Sprintf("%s holds %d MB", account, want), func() bool {
		return s.Holdings().HeldBy(account, time.Now())/megabyte == want
	})
}

func TestNodesShareOneCountWhichGoesWithAnErasureOrAFlush(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t, "--maxmemory", "100mb")
	a, b := open(t, optionsFor(server.URL())), open(t, optionsFor(server.URL()))
	defer a.Close()
	defer b.Close()
	storeResponse(t, a, "acme", megabyte)
	storeResponse(t, b, "acme", 2*megabyte)
	storeResponse(t, b, "other", megabyte)
	awaitMegabytes(t, a, "acme", 3)
	awaitMegabytes(t, b, "acme", 3)

	storeResponse(t, b, "acme", 10) // which is too little to be shared at once
	testrig.Must(t, a.BeginErasure(ctx, "acme", func() error { return nil }))
	testrig.Must(t, a.EraseRecords(ctx, "acme"))
	awaitMegabytes(t, b, "acme", 0)
	testrig.Must(t, b.holdings.share(ctx, true))
	testrig.Equal(t, "still counted", b.Holdings().HeldBy("acme", time.Now()), 0)
	testrig.Lacks(t, fmt.Sprint(server.Do("hgetall", a.key(0, "stored")).Val()), "acme")

	awaitMegabytes(t, a, "other", 1)
	server.Do("flushall")
	awaitMegabytes(t, a, "other", 0)
}

func TestAdditionThatIsSentAgainCountsOnceAndLeavesNothingOnceExpired(t *testing.T) {
	t.Parallel()
	ctx, server := context.Background(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	h, expires := &s.holdings, time.Now().Add(2*time.Second).UnixMilli()
	h.syncing.Lock()
	w := holdingsWrite{holdings: room.Census{"acme": {{Expires: expires, Bytes: 7}}}}
	testrig.Must(t, h.write(ctx, w))
	w.serial = h.serial
	h.unconfirmed = &w
	h.syncing.Unlock()
	testrig.Must(t, h.follow(ctx))
	testrig.Equal(t, "held", s.Holdings().Held("acme", time.Now()), 7)

	testrig.Eventually(t, "Redis forgets the account", func() bool {
		testrig.Must(t, h.sweep(ctx))
		return !strings.Contains(fmt.Sprint(server.Do("hgetall", s.key(0, "stored")).Val()), "acme")
	})
	testrig.Equal(t, "changes", server.Do("zcard", s.key(0, "stored:changes")).Val(), any(int64(0)))
}

func TestRecordsOfAnEarlierReleaseAreCounted(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t, "--maxmemory", "20mb")
	s := open(t, optionsFor(server.URL()))
	testrig.Must(t, s.Close())
	server.Do("flushall")

	storeUncounted(server, s, "before the upgrade")
	s = open(t, optionsFor(server.URL()))
	defer s.Close()
	awaitMegabytes(t, s, "before the upgrade", 1)

	storeUncounted(server, s, "before max_stored")
	s.SetPlans(&plan.Set{ByName: map[string]*plan.Plan{"free": {MaxStored: megabyte}}})
	awaitMegabytes(t, s, "before max_stored", 1)

	for range 10 {
		storeUncounted(server, s, "beside this node")
	}
	testrig.Eventually(t, "it is known to hold over a tenth", func() bool {
		return s.Holdings().HeldBy("beside this node", time.Now()) > 3*megabyte
	})
}

func TestOwnerCannotFillRedisWithWindowsOfItsChoosing(t *testing.T) {
	t.Parallel()
	s := open(t, optionsFor(testrig.StartRedis(t, "--maxmemory", "4mb", "--appendonly", "no").URL()))
	defer s.Close()
	spend := func(owner string) error {
		_, err := s.Spend(t.Context(), limit.Spend{
			Counter: limit.NewCounter("default", limit.Subject{Value: rand.Text()}),
			Limits:  []limit.Limit{{Requests: 5, Window: time.Hour}}, Cost: 1, ByPlaceholder: true, Owner: owner,
		})
		return err
	}
	var err error
	for n := 0; err == nil; n++ {
		if n%100 == 0 {
			s.measureMemory(t.Context()) // as it does each second
		}
		err = spend("hog")
	}
	if !errors.Is(err, problem.ShareExceeded) {
		t.Fatal(err)
	}
	testrig.Must(t, spend("other"))
	storeResponse(t, s, "other", 10_000)
}

func TestPlaceholderWindowIsCountedOnlyWhenItOpens(t *testing.T) {
	t.Parallel()
	s := open(t, optionsFor(testrig.StartRedis(t, "--appendonly", "no").URL()))
	defer s.Close()
	spend := limit.Spend{
		Counter: limit.NewCounter("default", limit.Subject{Value: "tenant"}),
		Limits:  []limit.Limit{{Requests: 5, Window: 10 * time.Millisecond}, {Requests: 1000, Window: 24 * time.Hour}},
		Cost:    1, ByPlaceholder: true, Owner: "acme",
	}
	later := time.Now().Add(12 * time.Hour)
	var first int64
	for range 3 {
		_, err := s.Spend(t.Context(), spend)
		testrig.Must(t, err)
		held := s.byPlaceholder.count.Held("acme", later)
		first = cmp.Or(first, held)
		if held == 0 || held != first {
			t.Fatalf("the day's window counts for %d bytes, and at first for %d", held, first)
		}
		time.Sleep(20 * time.Millisecond) // the short window empties
	}
}
