package ops

import (
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

const maxRangeDays = 366

// DateRange chooses up to 366 UTC days. The zero value chooses this month, up to today.
type DateRange struct {
	// The first day. Default: the first of the last day's month.
	From *string `query:"from" schema:"format: date"`
	// The last day. Default: today, in UTC.
	To *string `query:"to" schema:"format: date"`
}

func (r DateRange) days(now time.Time) ([]ledger.Period, error) {
	to, toErr := parseDate("to", r.To, now)
	from, fromErr := parseDate("from", r.From, startOfMonth(to))
	if err := check(fromErr, toErr); err != nil {
		return nil, err
	}
	if from.After(to) || to.Sub(from) >= maxRangeDays*24*time.Hour {
		return nil, Invalidf("from and to must span from 1 to %d days; to is today, unless it is given", maxRangeDays)
	}
	return ledger.DaysBetween(from, to), nil
}

func parseDate(name string, text *string, fallback time.Time) (time.Time, error) {
	if text == nil {
		return fallback, nil
	}
	t, err := time.Parse(time.DateOnly, *text)
	if err != nil || t.Year() < 1970 {
		return fallback, fmt.Errorf("%s must be a date such as 2030-01-31", name)
	}
	return t, nil
}

func startOfMonth(t time.Time) time.Time {
	year, month, _ := t.UTC().Date()
	return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
}

// lastDays returns n days, of which today is the last.
func lastDays(n int, now time.Time) []ledger.Period {
	return ledger.DaysBetween(now.UTC().AddDate(0, 0, 1-n), now)
}
