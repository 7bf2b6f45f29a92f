//go:build upgrade

package e2e

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var released = flag.String("released", "", "a Caddy built from the released commit")

func TestUpgradeOneNodeAtATime(t *testing.T) {
	rig.Equal(t, "-released is given, as by make test-upgrade", *released != "", true)
	x := newChaos(t)
	tap := rig.StartRedisTap(t, rig.StartRedis(t), x.judge)
	// The released node has faults of its own under the others.
	x.tapFaults("", rig.RequestCut, rig.ReplyCut, rig.ReplyCutAndOutage)
	store := rig.RedisStore("redis://"+tap.Addr, "")
	old, fresh := x.addNode(store), x.addNode(store)
	old.Program = *released
	// The first release has no key quotas, cycles or spend limits.
	if strings.HasSuffix(*released, "752778c") {
		x.run()
	} else {
		runWithCaps(x)
	}

	tally := rig.Tally(rig.AtOnce(40, func(i int) *rig.Response {
		return x.nodes[i%2].Do(request{Path: "/limited", Key: "sk_live_1"})
	}))
	rig.Equal(t, "requests under one limit", fmt.Sprint(tally), "map[200:10 429:30]")
	x.upstream.Drop("/drop/")
	for i := range 30 {
		x.nodes[i%2].Do(request{Path: "/drop/", Key: "sk_live_1", Idem: fmt.Sprint("dropped ", i)}).Want(502)
	}
	rig.Eventually(t, "both list the same unknown operations", func() bool {
		return slices.EqualFunc(unknownOperations(old), unknownOperations(fresh), func(a, b ops.Operation) bool {
			if a.KeyID == "" { // which the first release does not show
				b.KeyID, b.Charged = "", 0
			}
			return a == b
		})
	})
}

// runWithCaps has three more accounts use both nodes, all through the faults, until each has reached a cap:
// a key's quota, a cycle's quota, or a spend limit after a cycle's quota. Each must stop exactly there.
func runWithCaps(x *chaos) {
	const most = 100
	codes := map[string]string{
		"keyed": "key_quota_exhausted", "cycled": "quota_exhausted", "limited": "spend_limit_reached",
	}
	keys := make(map[string]string)
	for _, node := range x.nodes {
		node.Config.App += `; plan keyed { postpaid }; plan cycled { quota 100 cycle; stripe_price price_cycled }
			plan limited { quota 40 cycle; postpaid; stripe_price price_limited }`
		node.Config.Site += "; api_stripe_webhook /stripe { secret whsec_new }"
	}
	call := func(account string, n int) *rig.Response {
		id := fmt.Sprint(account, "-", n)
		return x.nodes[n%2].Do(request{Path: "/charges/metered/" + id, Key: keys[account], Idem: id})
	}
	x.addClients = func(clients *sync.WaitGroup) (accounts []string) {
		old, fresh := x.nodes[0], x.nodes[1]
		fresh.Admin("PUT", "accounts/keyed", `{"plan": "keyed"}`).Want(200)
		keys["keyed"] = fresh.CreateKey(`{"account": "keyed", "quota": {"amount": 100, "per": "month"}}`).Secret
		keys["cycled"], keys["limited"] = subscribeOn(x.t, old, "cycled"), subscribeOn(x.t, fresh, "limited")
		old.Admin("PATCH", "accounts/limited", `{"spend_limit": 60}`).Want(200)
		for account := range codes {
			accounts = append(accounts, account)
			clients.Go(func() { x.keepPace(2*most, func(n int) { call(account, n) }) })
		}
		return accounts
	}
	awayFromMidnight()
	x.run()

	for account, code := range codes {
		n := 2 * most
		rig.Eventually(x.t, account+" has reached its cap", func() bool {
			n++
			call(account, n)
			return x.settledUsage(account).Used >= most
		})
		call(account, n+1).WantCode(402, code)
		call(account, n+2).WantCode(402, code)
		rig.Equal(x.t, "the usage of "+account, x.settledUsage(account).Used, most)
	}
}

// subscribeOn gives an account a cycle, on the plan of its own name, and returns a key.
func subscribeOn(t *testing.T, c *rig.Caddy, account string) string {
	t.Helper()
	c.Admin("PUT", "accounts/"+account, `{"stripe_customer": "cus_`+account+`"}`).Want(200)
	more := fmt.Sprintf(`, "current_period_start": %d, "current_period_end": %d,
		"items": {"data": [{"price": {"id": "price_%s"}}]}`, daysAgo(1), daysAgo(-29), account)
	event := stripeEvent(t, "customer.subscription.updated", daysAgo(1), "sub_"+account, "cus_"+account, "active", more)
	deliver(c, event)
	return c.CreateKey(`{"account": "` + account + `"}`).Secret
}

// keepPace spreads some calls over the run, ten at once.
func (x *chaos) keepPace(calls int, call func(n int)) {
	const atOnce = 10
	for first := 0; first < calls; first += atOnce {
		for x.finished.Load() < int64(len(x.receipts)*first/calls) {
			time.Sleep(10 * time.Millisecond) // each client ends by giveUpAfter
		}
		var group sync.WaitGroup
		for n := range atOnce {
			group.Go(func() { call(first + n) })
		}
		group.Wait()
	}
}
