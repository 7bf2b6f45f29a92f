//go:build upgrade

package e2e

import (
	"fmt"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestUpgradeAndDowngradeKeepTheEmbeddedStoreWhole(t *testing.T) {
	rig.Equal(t, "-released is given, as by make test-upgrade", *released != "", true)
	awayFromMidnight()
	c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
		Store: "store embedded " + t.TempDir(), App: acmeKey, Site: "api_auth; api_idempotency; api_meter; PROXY",
	})
	charges := 0
	charge := func(i int) *rig.Response { return c.Do(keyed(fmt.Sprint("/charges/", i), "{}")) }
	run := func(program string, more int, end func()) {
		c.Program = program
		if c.TryStart() != nil {
			// The first release reads no log, and says so.
			rig.Equal(t, "the program that refuses the store", program, *released)
			rig.Contains(t, c.Log(), "format version", "1+log")
			return
		}
		for _, warning := range health(c).Warnings {
			// The log of a release that was killed before its first commit cannot be told from an emptied one.
			rig.Contains(t, warning, "may be lost: tollgate.log is empty")
		}
		c.Admin("POST", "accounts/acme/credits", `{"id": "once", "amount": 1000}`).Want(200)
		for i := range charges + more {
			rig.Equal(t, "it is a replay", charge(i).Want(200).Replayed(), i < charges)
		}
		charges += more
		wantBooks(t, c, charges, 1000-charges)
		end()
	}
	current := c.Program
	run(*released, 3, c.Stop)
	for _, endCurrent := range []func(){c.Stop, c.Kill} {
		for _, endReleased := range []func(){c.Stop, c.Kill} {
			for _, more := range []int{0, 3} {
				run(current, 3, endCurrent)
				run(*released, more, endReleased)
			}
		}
	}
	run(current, 0, c.Stop)
	c.Upstream.WantDeliveries(charges)
}
