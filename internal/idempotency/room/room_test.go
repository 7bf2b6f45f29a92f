package room

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

const mb = 1_000_000

var (
	start    = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	server   = Applicant{Owner: "acme", Account: "acme"}
	shoppers = Applicant{Owner: share.OfPublishable("acme"), Account: "acme"}
	stranger = Applicant{Owner: share.OfAddress("192.0.2.1")}
)

func hold(c *Count, owner string, bytes int) {
	if bytes > 0 {
		c.Add(Record{Owner: owner, Length: bytes - recordOverhead, Expires: start.Add(time.Hour)}, start)
	}
}

func bounded(a Applicant, maxStored int64) Applicant {
	a.MaxStored = maxStored
	return a
}

func TestWhoIsAdmitted(t *testing.T) {
	for _, c := range []struct {
		name                   string
		who                    Applicant
		own, ofServer, ofShops int
		usedOfHundred          int64
		admitted               bool
	}{
		{"much, before the last fifth", server, 79, 0, 0, 79, true},
		{"over a tenth, in the last fifth", server, 11, 0, 0, 80, false},
		{"a tenth, in the last fifth", server, 10, 0, 0, 99, true},
		{"an address over a tenth", stranger, 11, 0, 0, 80, false},
		{"a server whose shoppers have the rest", server, 1, 0, 79, 80, true},
		{"shoppers whose server has the rest", shoppers, 1, 79, 0, 80, false},
		{"under max_stored", bounded(server, 10*mb), 9, 0, 0, 9, true},
		{"at max_stored", bounded(server, 10*mb), 10, 0, 0, 10, false},
		{"at max_stored, with the shoppers'", bounded(server, 10*mb), 5, 0, 5, 10, false},
		{"shoppers at half of max_stored", bounded(shoppers, 10*mb), 5, 0, 0, 5, false},
		{"their server", bounded(server, 10*mb), 4, 0, 5, 9, true},
		{"shoppers whose server has max_stored", bounded(shoppers, 10*mb), 0, 10, 0, 10, false},
	} {
		var count Count
		hold(&count, c.who.Owner, c.own*mb)
		hold(&count, server.Owner, c.ofServer*mb)
		hold(&count, shoppers.Owner, c.ofShops*mb)
		_, refusal := count.Admit(c.who, Fill{c.usedOfHundred * mb, 100 * mb}, start)
		testrig.Equal(t, c.name, refusal == nil, c.admitted)
		if refusal != nil && (refusal.Code != "storage_limit_exceeded" || refusal.RetryAfter < time.Hour) {
			t.Errorf("%s: refused with %+v", c.name, refusal)
		}
	}
}

func TestCountFallsSoonAfterRecordsExpireAndStaysSmall(t *testing.T) {
	var held Holding
	const ttl = 24 * time.Hour
	for minute := range 3 * 24 * 60 {
		now := start.Add(time.Duration(minute) * time.Minute)
		held = held.unexpired(now).With(Record{Length: 1000 - recordOverhead, Expires: now.Add(ttl)}, now)
		live := int64(min(minute+1, 24*60)) * 1000
		if got := held.At(now); got < live || got > live+live/16+1000 || len(held) > 33 {
			t.Fatalf("at minute %d it counts %d of %d, in %d parts", minute, got, live, len(held))
		}
	}
}

func TestRunningRequestsCountForWhatResponsesHaveBeen(t *testing.T) {
	var count Count
	who := bounded(server, 10*mb)
	first, _ := count.Admit(who, Fill{}, start)
	first.Fits(mb, Fill{}, start)
	hold(&count, who.Owner, mb)
	first.Return()

	var running []Ticket
	for range 100 {
		if ticket, refusal := count.Admit(who, Fill{}, start); refusal == nil {
			running = append(running, ticket)
		}
	}
	testrig.Equal(t, "admitted together", len(running), 9)
	running[0].Return()
	running[0].Return()
	_, refusal := count.Admit(who, Fill{}, start)
	testrig.Equal(t, "one takes its place", refusal == nil, true)
	_, refusal = count.Admit(who, Fill{}, start)
	testrig.Equal(t, "the wait of the next", refusal.RetryAfter, time.Second)
}

func TestBurstThatNothingForetoldLosesOnlyItsOwnLargeResponses(t *testing.T) {
	for name, c := range map[string]struct {
		who  Applicant
		kept int
	}{"store": {server, 72}, "max_stored": {bounded(server, 20*mb), 25}} {
		var count Count
		fill, tickets, kept := Fill{Size: 100 * mb}, make([]Ticket, 200), 0
		for i := range tickets {
			tickets[i], _ = count.Admit(c.who, fill, start)
		}
		for i := range tickets[1:] {
			if tickets[1+i].Fits(mb, fill, start) {
				kept++
			}
		}
		testrig.Equal(t, name, kept, c.kept)
		testrig.Equal(t, "a small one fits", tickets[0].Fits(smallResponse, fill, start), true)
		other, _ := count.Admit(stranger, Fill{99 * mb, 100 * mb}, start)
		testrig.Equal(t, "another's fits", other.Fits(mb, Fill{99 * mb, 100 * mb}, start), true)
	}
}

func TestSweepForgetsWhoHasNothingAndThenWhoHasLeast(t *testing.T) {
	var count Count
	for i := 1; i <= 4; i++ {
		hold(&count, fmt.Sprint(i), i*mb)
	}
	count.Add(Record{Owner: "brief", Expires: start.Add(time.Second)}, start)
	now := start.Add(time.Minute)
	testrig.Equal(t, "forgotten", fmt.Sprint(count.sweep(now, 2)), "[brief] [2 1]")
	testrig.Equal(t, "left", fmt.Sprint(count.Ranking(now)), "[{4 4000000} {3 3000000}]")
}
