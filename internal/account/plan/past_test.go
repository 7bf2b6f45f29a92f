package plan

import (
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

func TestPlansOfAMonthFollowThePast(t *testing.T) {
	t.Parallel()
	pro := &Plan{Name: "pro"}
	set := Set{ByName: map[string]*Plan{Default: {Name: Default}, "pro": pro, "gold": pro, "max": {Name: "max"}}}
	acct := &account.Account{Plan: "max", CreatedAt: time.Date(2030, 2, 9, 0, 0, 0, 0, time.UTC)}
	var past Past
	past.Leave("gold", 203004)
	for range 2 * MaxPast {
		past.Leave("removed", 203006)
		past.Leave("pro", 203006)
	}
	for month, want := range map[ledger.Period]string{
		203001: "default",
		203002: "pro",
		203004: "pro removed",
		203005: "removed",
		203006: "removed pro max",
		203007: "max",
	} {
		if got := strings.Join(set.NamesIn(month, acct, past), " "); got != want {
			t.Errorf("%d: got %q, want %q", month, got, want)
		}
	}
}

func TestPastKeepsOnlyItsLatestEntries(t *testing.T) {
	t.Parallel()
	var past Past
	for year := range ledger.Period(MaxPast) {
		past.Leave("a", 203001+100*year)
		past.Leave("b", 203001+100*year)
	}
	if len(past) != MaxPast || past[0].Until != 203001+100*MaxPast/2 {
		t.Errorf("got %d entries, from %v", len(past), past[0])
	}
}
