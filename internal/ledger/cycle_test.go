package ledger

import (
	"testing"
	"time"
)

func TestCyclesFollowEachOther(t *testing.T) {
	unix := func(text string) int64 {
		at, err := time.Parse("2006-01-02 15", text)
		if err != nil {
			t.Fatal(err)
		}
		return at.Unix()
	}
	cycle := func(start, end string) Cycle { return Cycle{unix(start), unix(end)} }
	for _, tc := range []struct {
		name     string
		schedule Schedule
		now      string
		want     Cycle
	}{
		{
			"the present one", Schedule{Cycle: cycle("2030-01-05 09", "2030-02-05 09")},
			"2030-02-05 08", cycle("2030-01-05 09", "2030-02-05 09"),
		},
		{
			"a clock that is behind", Schedule{Cycle: cycle("2030-01-05 09", "2030-02-05 09")},
			"2030-01-05 08", cycle("2030-01-05 09", "2030-02-05 09"),
		},
		{
			"a late renewal", Schedule{Cycle: cycle("2030-01-05 09", "2030-02-05 09")},
			"2030-02-05 09", cycle("2030-02-05 09", "2030-03-05 09"),
		},
		{
			"after a trial", Schedule{Cycle: cycle("2030-01-05 09", "2030-01-12 09"), Months: 1},
			"2030-03-12 08", cycle("2030-02-12 09", "2030-03-12 09"),
		},
		{
			"into a short month", Schedule{Cycle: cycle("2029-12-31 09", "2030-01-31 09"), MonthDay: 31},
			"2030-03-01 00", cycle("2030-02-28 09", "2030-03-31 09"),
		},
		{
			"out of one", Schedule{Cycle: cycle("2030-01-30 09", "2030-02-28 09"), MonthDay: 30},
			"2030-03-01 00", cycle("2030-02-28 09", "2030-03-30 09"),
		},
		{
			"a year", Schedule{Cycle: cycle("2029-06-01 09", "2030-06-01 09"), Months: 12},
			"2031-06-01 08", cycle("2030-06-01 09", "2031-06-01 09"),
		},
		{
			"two weeks", Schedule{Cycle: cycle("2030-01-01 09", "2030-01-15 09"), Days: 14},
			"2030-02-01 00", cycle("2030-01-29 09", "2030-02-12 09"),
		},
	} {
		if got := tc.schedule.At(time.Unix(unix(tc.now), 0)); got != tc.want {
			t.Errorf("%s: got %v, want %v", tc.name, got, tc.want)
		}
	}
	for from, want := range map[time.Time]Cycle{
		{}:                                    cycle("2032-03-01 00", "2032-04-01 00"),
		time.Unix(unix("2030-01-31 09"), 5e8): cycle("2032-02-29 09", "2032-03-31 09"),
		time.Unix(unix("2032-03-15 13"), 0):   cycle("2032-03-15 13", "2032-04-15 13"),
	} {
		if got := Anniversary(from, time.Unix(unix("2032-03-15 12"), 0)); got != want {
			t.Errorf("from %s: got %v, want %v", from, got, want)
		}
	}
}
