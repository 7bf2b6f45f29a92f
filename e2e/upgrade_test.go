//go:build upgrade

package e2e

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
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
	x.run()

	tally := rig.Tally(rig.AtOnce(40, func(i int) *rig.Response { return x.nodes[i%2].Do(request{Path: "/limited", Key: "sk_live_1"}) }))
	rig.Equal(t, "requests under one limit", fmt.Sprint(tally), "map[200:10 429:30]")
	x.upstream.Drop("/drop/")
	for i := range 30 {
		x.nodes[i%2].Do(request{Path: "/drop/", Key: "sk_live_1", Idem: fmt.Sprint("dropped ", i)}).Want(502)
	}
	rig.Eventually(t, "both list the same unknown operations", func() bool {
		return slices.EqualFunc(unknownOperations(old), unknownOperations(fresh), func(a, b adminapi.Operation) bool {
			b.KeyID, b.Charged = "", 0 // which the released node does not show
			return a == b
		})
	})
}
