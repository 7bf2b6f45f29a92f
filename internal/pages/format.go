package pages

import (
	"html/template"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

var functions = template.FuncMap{
	"number":  number,
	"join":    strings.Join,
	"date":    func(t time.Time) string { return t.UTC().Format("2 Jan 2006") },
	"time":    func(t time.Time) string { return t.UTC().Format("2 Jan, 15:04:05") },
	"ago":     ago,
	"percent": func(part, whole int64) float64 { return math.Ceil(100 * float64(part) / float64(max(whole, 1))) },
	"window":  func(d time.Duration) string { return adminapi.Duration(d).String() },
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
