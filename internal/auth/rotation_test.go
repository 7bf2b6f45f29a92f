package auth

import (
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestRotationShortensOnlyTheOldKey(t *testing.T) {
	var never time.Time
	inAMinute, inAnHour, inADay := noon.Add(time.Minute), noon.Add(time.Hour), noon.Add(24*time.Hour)
	for name, tc := range map[string]struct {
		expiry  time.Time
		overlap time.Duration
		wantOld time.Time
	}{
		"no expiry":                    {never, time.Hour, inAnHour},
		"no overlap":                   {never, 0, noon},
		"an expiry after the overlap":  {inADay, time.Hour, inAnHour},
		"an expiry within the overlap": {inAMinute, time.Hour, inAMinute},
	} {
		old := keyOf("old", expiring(tc.expiry))
		for _, which := range []string{"first", "second"} {
			successor, secret, err := old.Rotate(Rotation{Overlap: tc.overlap}, noon)
			rig.Must(t, err)
			rig.Equal(t, name+": the old key's expiry", old.ExpiresAt, tc.wantOld)
			rig.Equal(t, name+": the expiry of the "+which+" successor", successor.ExpiresAt, tc.expiry)
			rig.Equal(t, name+": the successor's hash", successor.Hash, HashOf(secret))
			if old.Expired(noon) {
				break
			}
		}
	}
}

func TestCustomerGainsNoQuotaOrRateLimitByRotating(t *testing.T) {
	for _, byCustomer := range []bool{true, false} {
		k := keyOf("root")
		for range 3 {
			successor, _, err := k.Rotate(Rotation{ByCustomer: byCustomer}, noon)
			rig.Must(t, err)
			rig.Equal(t, "the key whose quota it uses", successor.RootKeyID, "root")
			rig.Equal(t, "it continues the rate limit's counts", successor.LimitID() == "root", byCustomer)
			k = successor
		}
	}
}

func TestRotatedKeyKeepsItsStoredNames(t *testing.T) {
	k := keyOf("root")
	successor, _, err := k.Rotate(Rotation{ByCustomer: true}, noon)
	rig.Must(t, err)
	stored, err := json.Marshal(successor)
	rig.Must(t, err)
	rig.Contains(t, string(stored), `"first":"root"`, `"counted_as":"root"`)
}

func TestKeyOutOfUseCannotBeRotated(t *testing.T) {
	rotated := keyOf("old")
	_, _, err := rotated.Rotate(Rotation{Overlap: time.Hour}, noon)
	rig.Must(t, err)
	for want, k := range map[string]Key{
		"was revoked": keyOf("old", revoked), "has expired": keyOf("old", expiring(noon)), "rotated already": rotated,
	} {
		_, _, err := k.Rotate(Rotation{ByCustomer: true}, noon)
		rig.Fails(t, err, ErrKeyUnusable.Error(), want)
	}
}

func TestSecondRevocationKeepsTheTimeOfTheFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, first := keyOf("old"), time.Now()
		for range 2 {
			rig.Must(t, Revoke(&k))
			time.Sleep(time.Hour)
		}
		rig.Equal(t, "revoked at", k.RevokedAt, first.UTC())
	})
}
