package redis

import (
	"errors"
	"flag"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

var invalidKeys = flag.Int("invalid-keys", 260_000,
	"how many invalid keys to try; the default is more than the cache holds")

func newClaim(key string, token byte) *idempotency.Claim {
	return &idempotency.Claim{
		ID: idempotency.NewID("acme", key), Token: idempotency.Token{token}, Lease: time.Minute, TTL: time.Hour,
	}
}

func hourly(caller string, requests int64) limit.Spend {
	return limit.Spend{
		Counter: limit.NewCounter("test", limit.Subject{Value: caller}),
		Limits:  []limit.Limit{{Requests: requests, Window: time.Hour}}, Cost: 1,
	}
}

func createKey(t testing.TB, s *Store) (auth.Key, string) {
	t.Helper()
	k := auth.Key{Account: "acme", Type: auth.Secret, Environment: auth.Live}
	secret := k.Mint(time.Now())
	testrig.Must(t, s.CreateKey(t.Context(), k))
	return k, secret
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// losing runs do while the reply to its script is lost, so that the script runs twice.
func losing(t *testing.T, server *testrig.Redis, relay *testrig.Relay, s *script, do func()) {
	t.Helper()
	server.Do("script", "load", s.source)
	before := relay.Lost()
	relay.LoseReplyTo(s.sha)
	do()
	testrig.Equal(t, "lost replies", relay.Lost()-before, 1)
}

func TestScriptThatIsSentAgainActsOnce(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	relay := testrig.StartRelay(t, server.Addr)
	s := open(t, optionsFor("redis://"+relay.Addr))
	defer s.Close()
	lose := func(script *script, do func()) { t.Helper(); losing(t, server, relay, script, do) }

	var d limit.Decision
	must(s.Spend(ctx, hourly("a", 10)))
	lose(reserveScript, func() { d = must(s.Spend(ctx, hourly("a", 10))) })
	testrig.Equal(t, "remaining", d.Remaining, 8)
	lose(unspendScript, func() { testrig.Must(t, s.Unspend(ctx, hourly("a", 10), d.At)) })
	testrig.Equal(t, "remaining", must(s.Spend(ctx, hourly("a", 10))).Remaining, 8)

	lose(reserveScript, func() { testrig.Equal(t, "the holder", must(s.Claim(ctx, newClaim("k", 1))), nil) })
	lose(settleScript, func() { testrig.Must(t, s.Settle(ctx, newClaim("k", 1), idempotency.Settlement{})) })
	lose(forgetScript, func() { testrig.Must(t, s.ForgetOperation(ctx, newClaim("k", 1).ID)) })
	lose(settleScript, func() {
		testrig.Must(t, s.Settle(ctx, newClaim("k", 1), idempotency.Settlement{
			Response: &idempotency.Response{Status: 201},
		}))
	})
	testrig.Equal(t, "status", must(s.Claim(ctx, newClaim("k", 2))).Response.Status, 201)

	lose(swapScript, func() {
		must(s.UpdateAccount(ctx, "acme", func(a *account.Account) error { a.Name += "x"; return nil }))
	})
	testrig.Equal(t, "name", must(s.Account(ctx, "acme")).Name, "x")
}

func TestClaimThatArrivesAfterItsReleaseIsVoid(t *testing.T) {
	t.Parallel()
	s := open(t, optionsFor(testrig.StartRedis(t).URL()))
	defer s.Close()
	testrig.Must(t, s.Release(t.Context(), newClaim("k", 1)))
	_, err := s.Claim(t.Context(), newClaim("k", 1))
	testrig.Fails(t, err)
	testrig.Equal(t, "the holder", must(s.Claim(t.Context(), newClaim("k", 2))), nil)
}

func TestNodesClockHasNoEffect(t *testing.T) {
	t.Parallel()
	opts := optionsFor(testrig.StartRedis(t).URL())
	s := open(t, opts)
	defer s.Close()
	must(s.Spend(t.Context(), hourly("a", 2)))
	must(s.Claim(t.Context(), newClaim("ours", 1)))

	// In the bubble it is the year 2000.
	synctest.Test(t, func(t *testing.T) {
		behind := open(t, opts)
		defer behind.Close()
		testrig.Equal(t, "the year", time.Now().Year(), 2000)
		testrig.Equal(t, "remaining", must(behind.Spend(t.Context(), hourly("a", 2))).Remaining, 0)
		if d := must(behind.Spend(t.Context(), hourly("a", 2))); d.Allowed || d.Reset > time.Hour {
			t.Errorf("got %+v", d)
		}
		testrig.Equal(t, "state", must(behind.Claim(t.Context(), newClaim("ours", 2))).State, idempotency.Running)
		must(behind.Claim(t.Context(), newClaim("theirs", 2)))
	})
	testrig.Equal(t, "allowed", must(s.Spend(t.Context(), hourly("a", 2))).Allowed, false)
	testrig.Equal(t, "state", must(s.Claim(t.Context(), newClaim("theirs", 1))).State, idempotency.Running)
}

func TestUpdatesFromTwoNodesAreAllKept(t *testing.T) {
	t.Parallel()
	opts := optionsFor(testrig.StartRedis(t).URL())
	nodes := []*Store{open(t, opts), open(t, opts)}
	var wg sync.WaitGroup
	for i := range 40 {
		wg.Go(func() {
			must(nodes[i%2].UpdateAccount(t.Context(), "acme", func(a *account.Account) error {
				a.Name += "x"
				return nil
			}))
		})
	}
	wg.Wait()
	testrig.Equal(t, "updates kept", len(must(nodes[0].Account(t.Context(), "acme")).Name), 40)
	testrig.Must(t, errors.Join(nodes[0].Close(), nodes[1].Close()))
}

// It measures the heap, so it does not run in parallel.
func TestInvalidKeysTakeNoMemoryAndEvictNothing(t *testing.T) {
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	s.SetStaleAuth(time.Hour)
	_, secret := createKey(t, s)
	authenticate := func(secret string) error {
		_, err := auth.Keyring{}.Authenticate(t.Context(), s, secret, time.Now())
		return err
	}
	s.watch.check(t.Context())
	testrig.Must(t, authenticate(secret))

	const callers = 500
	before := testrig.LiveHeap()
	var wg sync.WaitGroup
	for caller := range callers {
		wg.Go(func() {
			for i := caller; i < *invalidKeys; i += callers {
				err := authenticate(fmt.Sprint("sk_live_", i))
				if !strings.HasPrefix(fmt.Sprint(err), "api_key_invalid") {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	if grown := testrig.LiveHeap() - before; grown > 4<<20 {
		t.Errorf("the heap has grown by %d bytes", grown)
	}
	server.Kill()
	testrig.Must(t, authenticate(secret))
}
