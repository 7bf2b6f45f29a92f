package pages

import (
	"cmp"
	"html/template"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var functions = template.FuncMap{
	"number":  number,
	"money":   formatMoney,
	"size":    func(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) },
	"join":    strings.Join,
	"date":    func(t time.Time) string { return t.UTC().Format("2 Jan 2006") },
	"time":    func(t time.Time) string { return t.UTC().Format("2 Jan, 15:04:05") },
	"moment":  func(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") },
	"length":  length,
	"window":  func(d ops.Duration) string { return window(time.Duration(d)) },
	"inAny":   func(d time.Duration) string { return "in any " + window(d) },
	"tokens":  hasTokens,
	"ago":     ago,
	"percent": percent,
	"per":     per,
	"change":  ops.AuditName,
	// inner gives a template a value beside the visit.
	"inner": func(v *visit, value any) any {
		return struct {
			V  *visit
			It any
		}{v, value}
	},
}

func number(n any) string {
	return humanize.Comma(reflect.Indirect(reflect.ValueOf(n)).Int())
}

// formatMoney writes an amount of credits as what it is worth, or as a number if credit is nil.
func formatMoney(credit *ops.Credit, credits any) string {
	if credit == nil {
		return number(credits)
	}
	return credit.Money().Format(reflect.Indirect(reflect.ValueOf(credits)).Int())
}

// Credit returns what one credit is worth, or nil if the config does not say.
func (v *visit) Credit() *ops.Credit { return (*ops.Credit)(v.ops.Plans.Credit) }

// length writes a length of time in words, such as "1 minute" or "365 days".
func length(d time.Duration) string {
	units := []struct {
		length time.Duration
		name   string
	}{{24 * time.Hour, "day"}, {time.Hour, "hour"}, {time.Minute, "minute"}, {time.Second, "second"}}
	for _, unit := range units {
		if d%unit.length == 0 {
			return english.Plural(int(d/unit.length), unit.name, "")
		}
	}
	return d.String()
}

// window ends a phrase such as "in any".
func window(d time.Duration) string { return strings.TrimPrefix(length(d), "1 ") }

func percent(part, whole int64) float64 {
	return math.Ceil(100 * float64(part) / float64(max(whole, 1)))
}

// shortNumber has at most three digits.
func shortNumber(n int64) string {
	value, unit := float64(n), 0
	for ; value >= 1000 && unit < len("kMBTP"); unit++ {
		value /= 1000
	}
	return strconv.FormatFloat(value, 'g', 3, 64) + strings.TrimSpace(string(" kMBTP"[unit]))
}

// ago takes nil for never. A key's use is kept only to the minute.
func ago(t *time.Time) string {
	switch {
	case t == nil:
		return "Never"
	case time.Since(*t) < 2*time.Minute:
		return "Just now"
	default:
		return humanize.Time(*t)
	}
}

// per ends a phrase such as "60 requests".
func per(window time.Duration) string {
	units := map[time.Duration]string{
		time.Second:    "a second",
		time.Minute:    "a minute",
		time.Hour:      "an hour",
		24 * time.Hour: "a day",
	}
	return cmp.Or(units[window], "in "+ops.Duration(window).String())
}
