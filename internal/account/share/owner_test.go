package share

import "testing"

func TestNoAccountCanBeNamedLikeAnotherOwner(t *testing.T) {
	for owner, account := range map[string]string{
		OfPublishable("acme"): "acme", OfPublishable("address"): "address", OfAddress("192.0.2.1"): "",
	} {
		impostor := Name(owner)
		if impostor == owner || AccountOf(owner) != account || AccountOf(impostor) != impostor {
			t.Errorf("%q belongs to %q, and %q to %q", owner, AccountOf(owner), impostor, AccountOf(impostor))
		}
	}
}
