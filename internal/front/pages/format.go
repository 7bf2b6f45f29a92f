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

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var functions = template.FuncMap{
	"number":  number,
	"size":    func(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) },
	"join":    strings.Join,
	"date":    func(t time.Time) string { return t.UTC().Format("2 Jan 2006") },
	"time":    func(t time.Time) string { return t.UTC().Format("2 Jan, 15:04:05") },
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
