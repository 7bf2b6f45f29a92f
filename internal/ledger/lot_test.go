package ledger

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// grant makes a grant that expires after a time, unless that is zero.
func (b *testBook) grant(t *testing.T, g Grant, after time.Duration) {
	t.Helper()
	if after > 0 {
		g.ExpiresAt = time.UnixMilli(b.now).Add(after)
	}
	if _, err := b.Grant(g); err != nil {
		t.Fatal(err)
	}
	b.Expire()
}

// left returns the balance, and what remains and has expired of some grants.
func (b *testBook) left(ids ...string) string {
	text := fmt.Sprint(b.Get(Sum{Kind: Credits}))
	for _, id := range ids {
		state := GrantStateOf(b.Get, id)
		text += fmt.Sprintf(" %s=%d/%d", id, state.Remaining, state.Expired)
	}
	return text
}

func TestWhatExpiresSoonestIsSpentFirstAfterTheQuota(t *testing.T) {
	b := newTestBook(50)
	b.grant(t, Grant{ID: "year", Amount: 40}, 365*24*time.Hour)
	b.grant(t, Grant{ID: "week", Amount: 30}, 7*24*time.Hour)
	terms := Terms{Quota: Quota{Amount: 10, Per: "day"}}
	spend := func(cost int64) { b.charge(&Hold{Day: today, Terms: terms}, cost) }
	spend(15)
	want(t, "after the quota and 5", b.left("week", "year"), "115 week=25/0 year=40/0")
	b.pass(7 * 24 * time.Hour)
	want(t, "after a week", b.left("week", "year"), "90 week=0/25 year=40/0")
	spend(45)
	b.pass(365 * 24 * time.Hour)
	want(t, "after a year", b.left("week", "year"), "45 week=0/25 year=0/0")
}

func TestCreditsThatExpirePayADebtAndLeaveNone(t *testing.T) {
	b := newTestBook(-20)
	b.grant(t, Grant{ID: "promo", Amount: 100}, time.Hour)
	want(t, "granted to a debtor", b.left("promo"), "80 promo=80/0")

	running := &Hold{Cost: 80}
	b.try(running)
	b.charge(&Hold{Day: today}, 30)
	b.pass(time.Hour)
	b.refund(running)
	b.Expire()
	want(t, "refunded after an overdraft and the expiry", b.left("promo"), "0 promo=0/50")
}

func TestCreditsAreTakenBackFromTheirGrantAndNotTwice(t *testing.T) {
	b := newTestBook(50)
	correct := func(id string, amount int64) {
		b.grant(t, Grant{ID: id, Amount: amount, GrantNote: GrantNote{Corrects: "pack"}}, 0)
	}
	b.grant(t, Grant{ID: "pack", Amount: 100}, 2*time.Hour)
	b.charge(&Hold{Day: today}, 20)
	b.grant(t, Grant{ID: "promo", Amount: 9}, time.Hour)
	correct("refund", -10)
	want(t, "a refund in part", b.left("promo", "pack"), "129 promo=9/0 pack=70/0")
	b.grant(t, Grant{ID: "by hand", Amount: -9}, 0)
	want(t, "a correction by hand", b.left("promo", "pack"), "120 promo=0/0 pack=70/0")

	b.pass(2 * time.Hour)
	correct("dispute", -90)
	want(t, "a dispute takes only what was spent", b.left("pack"), "30 pack=0/70")
	correct("won", 90)
	want(t, "and only that comes back", b.left("pack"), "50 pack=0/70")
}

func TestOldestLastingCreditsCountAsSpent(t *testing.T) {
	at := func(day int) time.Time { return time.Date(2030, 1, day, 0, 0, 0, 0, time.UTC) }
	grants := []Grant{
		{ID: "old", Amount: 100},
		{ID: "pack", Amount: 50, GrantNote: GrantNote{At: at(2)}},
		{ID: "refund", Amount: -20, GrantNote: GrantNote{At: at(3), Corrects: "pack"}},
		{ID: "promo", GrantNote: GrantNote{At: at(4), ExpiresAt: at(9)}, GrantState: GrantState{Remaining: 7}},
	}
	ShareRemaining(grants, Balance{Credits: 42, Held: 5})
	var left []string
	for _, g := range grants {
		left = append(left, fmt.Sprint(g.ID, "=", g.Remaining))
	}
	want(t, "what remains", left, "[promo=7 refund=0 pack=30 old=10]")
}

func TestLabelIsShortPrintableText(t *testing.T) {
	want(t, "controls", CleanLabel(" a\x00b\n\xff\x1b[2J "), "a\ufffdb\ufffd\ufffd\ufffd[2J")
	want(t, "a long label", CleanLabel(strings.Repeat("€", 50)), strings.Repeat("€", 33))
}
