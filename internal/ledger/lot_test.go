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
	_ = b.try(running) // what is left shows whether it was held
	b.charge(&Hold{Day: today}, 30)
	b.pass(time.Hour)
	b.refund(running)
	b.Expire()
	want(t, "refunded after an overdraft and the expiry", b.left("promo"), "0 promo=0/50")
}

func TestCorrectionLeavesOtherCreditsAsTheyWere(t *testing.T) {
	const packExpires = 2 * time.Hour
	correct := func(b *testBook, amount int64) {
		note := GrantNote{Corrects: "pack", ExpiresAt: time.UnixMilli(packExpires.Milliseconds())}
		b.token++
		b.grant(t, Grant{ID: fmt.Sprint("correction ", b.token), Amount: amount, GrantNote: note}, 0)
	}
	spend := func(b *testBook, cost int64) { b.charge(&Hold{Day: today}, cost) }
	for name, tc := range map[string]struct {
		// The account has 500 credits that never expire, and a pack of 100.
		steps func(b *testBook)
		// want is the balance once all has expired.
		want int64
	}{
		"a refund in part": {func(b *testBook) { correct(b, -30) }, 500},
		"a refund of a pack that has expired": {func(b *testBook) {
			spend(b, 20)
			b.pass(packExpires)
			correct(b, -100)
		}, 480},
		"a refund while the pack is held": {func(b *testBook) {
			running := &Hold{Cost: 100}
			_ = b.try(running) // what is left shows whether it was held
			correct(b, -100)
			b.refund(running)
		}, 500},
		"a dispute while the pack is held, which is then charged, and won": {func(b *testBook) {
			running := &Hold{Cost: 100}
			_ = b.try(running) // what is left shows whether it was held
			correct(b, -100)
			b.charge(running, 100)
			correct(b, 100)
		}, 500},
		"a refund whose payment knows of no expiry": {func(b *testBook) {
			b.grant(t, Grant{ID: "refund", Amount: -100, GrantNote: GrantNote{Corrects: "pack"}}, 0)
		}, 500},
		"a refund of held credits that never expire, beside a promotion": {func(b *testBook) {
			running := &Hold{Cost: 600}
			_ = b.try(running) // what is left shows whether it was held
			b.grant(t, Grant{ID: "promo", Amount: 100}, time.Hour)
			b.grant(t, Grant{ID: "refund", Amount: -500, GrantNote: GrantNote{Corrects: "other"}}, 0)
			b.refund(running)
		}, 0},
		"a dispute of a spent pack that is won": {func(b *testBook) {
			spend(b, 100)
			correct(b, -100)
			correct(b, 100)
		}, 500},
		"a dispute that is won after the expiry, and then a refund": {func(b *testBook) {
			spend(b, 20)
			correct(b, -100)
			b.pass(packExpires)
			correct(b, 100)
			want(t, "once it is won", b.left(), "500")
			correct(b, -100)
		}, 480},
		"a refund of credits that never expire": {func(b *testBook) {
			b.grant(t, Grant{ID: "refund", Amount: -100, GrantNote: GrantNote{Corrects: "other"}}, 0)
		}, 400},
		"an operator takes the pack back": {func(b *testBook) {
			b.grant(t, Grant{ID: "by hand", Amount: -100}, 0)
		}, 500},
	} {
		b := newTestBook(500)
		b.grant(t, Grant{ID: "pack", Amount: 100}, packExpires)
		tc.steps(b)
		b.pass(packExpires)
		want(t, name, b.left(), fmt.Sprint(tc.want))
	}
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
