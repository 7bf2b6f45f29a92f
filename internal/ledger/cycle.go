package ledger

import (
	"cmp"
	"time"
)

// firstCycle is the least Period that stands for a cycle.
const firstCycle = 100_000_000

// Cycle is a billing period, in Unix seconds. Its usage is kept under its start.
type Cycle struct {
	Start int64 `json:"start,omitempty"`
	End   int64 `json:"end,omitempty"`
}

// Valid reports whether usage can be kept for the cycle.
func (c Cycle) Valid() bool { return firstCycle <= c.Start && c.Start < c.End && c.End < 1<<32 }

// Schedule is a cycle, and how those after it follow.
type Schedule struct {
	Cycle
	// A cycle lasts Days, or else Months, or else one month.
	Days   int `json:"days,omitempty"`
	Months int `json:"months,omitempty"`
	// MonthDay is the day on which cycles begin in a month that has it.
	MonthDay int `json:"month_day,omitempty"`
}

// Anniversary returns the monthly cycle, from a time on, that holds now. From the zero time, it is the calendar month.
func Anniversary(from, now time.Time) Cycle {
	from = from.UTC()
	if now.Before(from) {
		now = from
	}
	return Schedule{Cycle: Cycle{End: from.Unix()}, MonthDay: from.Day()}.At(now)
}

// At returns the cycle that holds a time. Stripe begins each cycle where the last has ended, so one
// that is worked out here, because the renewal's event is late, is the one that the event will name.
func (s Schedule) At(now time.Time) Cycle {
	if now.Unix() < s.End {
		return s.Cycle
	}
	if length := int64(s.Days) * 24 * 3600; length > 0 {
		start := now.Unix() - (now.Unix()-s.End)%length
		return Cycle{start, start + length}
	}
	end, step := time.Unix(s.End, 0).UTC(), cmp.Or(s.Months, 1)
	months := (now.UTC().Year()-end.Year())*12 + int(now.UTC().Month()-end.Month())
	months -= months % step
	if s.monthsOn(months) > now.Unix() {
		months -= step
	}
	return Cycle{s.monthsOn(months), s.monthsOn(months + step)}
}

// monthsOn returns the time some months after the cycle's end. A short month has it on its last day.
func (s Schedule) monthsOn(n int) int64 {
	end := time.Unix(s.End, 0).UTC()
	day := end.Day()
	if n != 0 && end.AddDate(0, 0, 1).Day() == 1 {
		day = max(day, s.MonthDay)
	}
	first := end.AddDate(0, n, 1-end.Day())
	return first.AddDate(0, 0, min(day, first.AddDate(0, 1, -1).Day())-1).Unix()
}
