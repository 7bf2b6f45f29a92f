package exchange

import (
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

func TestEachRowOfTheEndings(t *testing.T) {
	keyed := Terms{Keyed: true, ReleaseOn: httpstatus.Set{429, 5}, ChargeOn: httpstatus.Set{2}}
	unkeyed := Terms{ChargeOn: httpstatus.Set{2}}
	chargesAll := Terms{Keyed: true, ReleaseOn: httpstatus.Set{429, 504}, ChargeOn: httpstatus.Set{2, 4, 5}}
	whole := func(status int) Evidence { return Evidence{Sent: true, Status: status, Whole: true} }

	for name, c := range map[string]struct {
		seen  Evidence
		terms Terms
		want  Ending
	}{
		"refused by a limit":               {Evidence{Refused: true, Limited: true}, keyed, Ending{Release, Refund, GiveBack}},
		"refused otherwise":                {Evidence{Refused: true}, chargesAll, Ending{Release, Refund, Keep}},
		"never sent, or replayed":          {Evidence{}, keyed, Ending{Release, Refund, Keep}},
		"no answer":                        {Evidence{Sent: true}, chargesAll, Ending{Unknown, Refund, Keep}},
		"no answer before the timeout":     {Evidence{Sent: true, Abandoned: true}, keyed, Ending{Unknown, Refund, Keep}},
		"release_on by its status":         {whole(429), keyed, Ending{Release, Refund, Keep}},
		"release_on by its class":          {whole(500), keyed, Ending{Release, Refund, Keep}},
		"release_on, with a broken body":   {Evidence{Sent: true, Status: 503}, keyed, Ending{Release, Refund, Keep}},
		"release_on and charge_on":         {whole(429), chargesAll, Ending{Release, Charge, Keep}},
		"release_on names a gateway error": {whole(504), chargesAll, Ending{Release, Charge, Keep}},
		"abandoned stream":                 {Evidence{Sent: true, Status: 200, Abandoned: true}, keyed, Ending{Unknown, Charge, Keep}},
		"broken after its client stalled":  {Evidence{Sent: true, Status: 200, HeldUp: true}, keyed, Ending{Unknown, Charge, Keep}},
		"whole though its client stalled":  {Evidence{Sent: true, Status: 200, Whole: true, HeldUp: true}, keyed, Ending{Store, Charge, Keep}},
		"broken":                           {Evidence{Sent: true, Status: 200}, keyed, Ending{Unknown, Refund, Keep}},
		"broken, with no key":              {Evidence{Sent: true, Status: 200}, unkeyed, Ending{Unknown, Charge, Keep}},
		"broken, and priced by its body":   {Evidence{Sent: true, Status: 200}, Terms{Keyed: true, ByBody: true, ChargeOn: httpstatus.Set{2}}, Ending{Unknown, Charge, Keep}},
		"gateway error":                    {whole(504), keyed, Ending{Unknown, Refund, Keep}},
		"gateway error in charge_on":       {whole(502), chargesAll, Ending{Unknown, Refund, Keep}},
		"refused after it ran":             {Evidence{Sent: true, Status: 200, Whole: true, Refused: true, Limited: true}, keyed, Ending{Unknown, Refund, Keep}},
		"success":                          {whole(201), keyed, Ending{Store, Charge, Keep}},
		"whole just as the time ran out":   {Evidence{Sent: true, Status: 200, Whole: true, Abandoned: true}, keyed, Ending{Store, Charge, Keep}},
		"client error":                     {whole(404), keyed, Ending{Store, Refund, Keep}},
	} {
		if got := Decide(c.seen, c.terms); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
