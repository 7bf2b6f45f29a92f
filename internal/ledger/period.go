package ledger

import "time"

// Period is a UTC day, written as the number yyyymmdd; a month, as yyyymm; or a Cycle, as its start.
type Period uint32

// DayOf returns the UTC day of a time.
func DayOf(t time.Time) Period {
	year, month, day := t.UTC().Date()
	return Period(year*10000 + int(month)*100 + day)
}

// IsMonth reports whether the period is a month, and not a day.
func (p Period) IsMonth() bool { return p < 1000000 }

// Month returns the month of a day.
func (p Period) Month() Period { return p / 100 }

// Start returns when a day begins.
func (p Period) Start() time.Time {
	return time.Date(int(p/10000), time.Month(p/100%100), int(p%100), 0, 0, 0, 0, time.UTC)
}
