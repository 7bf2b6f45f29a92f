package exchange

import (
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

func TestEachRowOfTheEndings(t *testing.T) {
	keyed := Terms{Keyed: true, ReleaseOn: httpstatus.Set{429, 5}, ChargeOn: httpstatus.Set{2}}
	unkeyed := Terms{ChargeOn: httpstatus.Set{2}}
	chargesAll := Terms{Keyed: true, ReleaseOn: httpstatus.Set{429, 504}, ChargeOn: httpstatus.Set{2, 4, 5}}
	byBody := Terms{Keyed: true, ByBody: true, ChargeOn: httpstatus.Set{2}}
	whole := func(status int) Evidence { return Evidence{Sent: true, Status: status, Whole: true} }

	for name, c := range map[string]struct {
		seen  Evidence
		terms Terms
		want  Ending
	}{
		"refused by a limit": {
			seen: Evidence{Refused: true, Limited: true}, terms: keyed,
			want: Ending{Claim: Release, Hold: Refund, Admission: GiveBack},
		},
		"refused otherwise": {
			seen: Evidence{Refused: true}, terms: chargesAll,
			want: Ending{Claim: Release, Hold: Refund, Admission: Keep},
		},
		"never sent, or replayed": {
			seen: Evidence{}, terms: keyed,
			want: Ending{Claim: Release, Hold: Refund, Admission: Keep},
		},
		"no answer": {
			seen: Evidence{Sent: true}, terms: chargesAll,
			want: Ending{Claim: Unknown, Hold: Refund, Admission: Keep},
		},
		"no answer before the timeout": {
			seen: Evidence{Sent: true, Abandoned: true}, terms: keyed,
			want: Ending{Claim: Unknown, Hold: Refund, Admission: Keep},
		},
		"release_on by its status": {
			seen: whole(429), terms: keyed,
			want: Ending{Claim: Release, Hold: Refund, Admission: Keep},
		},
		"release_on by its class": {
			seen: whole(500), terms: keyed,
			want: Ending{Claim: Release, Hold: Refund, Admission: Keep},
		},
		"release_on, with a broken body": {
			seen: Evidence{Sent: true, Status: 503}, terms: keyed,
			want: Ending{Claim: Release, Hold: Refund, Admission: Keep},
		},
		"release_on and charge_on": {
			seen: whole(429), terms: chargesAll,
			want: Ending{Claim: Release, Hold: Charge, Admission: Keep},
		},
		"release_on names a gateway error": {
			seen: whole(504), terms: chargesAll,
			want: Ending{Claim: Release, Hold: Charge, Admission: Keep},
		},
		"abandoned stream": {
			seen: Evidence{Sent: true, Status: 200, Abandoned: true}, terms: keyed,
			want: Ending{Claim: Unknown, Hold: Charge, Admission: Keep},
		},
		"broken after its client stalled": {
			seen: Evidence{Sent: true, Status: 200, HeldUp: true}, terms: keyed,
			want: Ending{Claim: Unknown, Hold: Charge, Admission: Keep},
		},
		"whole though its client stalled": {
			seen: Evidence{Sent: true, Status: 200, Whole: true, HeldUp: true}, terms: keyed,
			want: Ending{Claim: Store, Hold: Charge, Admission: Keep},
		},
		"broken": {
			seen: Evidence{Sent: true, Status: 200}, terms: keyed,
			want: Ending{Claim: Unknown, Hold: Refund, Admission: Keep},
		},
		"broken, with no key": {
			seen: Evidence{Sent: true, Status: 200}, terms: unkeyed,
			want: Ending{Claim: Unknown, Hold: Charge, Admission: Keep},
		},
		"broken, and priced by its body": {
			seen: Evidence{Sent: true, Status: 200}, terms: byBody,
			want: Ending{Claim: Unknown, Hold: Charge, Admission: Keep},
		},
		"gateway error": {
			seen: whole(504), terms: keyed,
			want: Ending{Claim: Unknown, Hold: Refund, Admission: Keep},
		},
		"gateway error in charge_on": {
			seen: whole(502), terms: chargesAll,
			want: Ending{Claim: Unknown, Hold: Refund, Admission: Keep},
		},
		"refused after it ran": {
			seen: Evidence{Sent: true, Status: 200, Whole: true, Refused: true, Limited: true}, terms: keyed,
			want: Ending{Claim: Unknown, Hold: Refund, Admission: Keep},
		},
		"success": {
			seen: whole(201), terms: keyed,
			want: Ending{Claim: Store, Hold: Charge, Admission: Keep},
		},
		"whole just as the time ran out": {
			seen: Evidence{Sent: true, Status: 200, Whole: true, Abandoned: true}, terms: keyed,
			want: Ending{Claim: Store, Hold: Charge, Admission: Keep},
		},
		"client error": {
			seen: whole(404), terms: keyed,
			want: Ending{Claim: Store, Hold: Refund, Admission: Keep},
		},
	} {
		if got := Decide(c.seen, c.terms); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
