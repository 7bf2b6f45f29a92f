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

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var functions = template.FuncMap{
	"number":  number,
	"size":    func(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) },
	"join":    strings.Join,
	"date":    func(t time.Time) string { return t.UTC().Format("2 Jan 2006") },
	"time":    func(t time.Time) string { return t.UTC().Format("2 Jan, 15:04:05") },
	"ago":     ago,
	"percent": func(part, whole int64) float64 { return math.Ceil(100 * float64(part) / float64(max(whole, 1))) },
	"per":     per,
	"change":  func(action string) string { return cmp.Or(changes[action], action) },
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

// per ends a phrase such as "60 requests".
func per(window time.Duration) string {
	units := map[time.Duration]string{time.Second: "a second", time.Minute: "a minute", time.Hour: "an hour", 24 * time.Hour: "a day"}
	return cmp.Or(units[window], "in "+api.Duration(window).String())
}

// changes has the audit's actions in words. One that is not here is shown as its route.
var changes = map[string]string{
	"PUT /accounts/{id}":                          "Set up an account",
	"PATCH /accounts/{id}":                        "Changed an account",
	"DELETE /accounts/{id}":                       "Erased an account",
	"DELETE /accounts/{id}/responses":             "Dropped stored responses",
	"PUT /accounts/{id}/invoices/{invoice}":       "Recorded an invoice",
	"POST /accounts/{id}/credits":                 "Granted credits",
	"POST /accounts/{id}/checkout":                "Began a checkout",
	"POST /accounts/{id}/billing_portal":          "Opened Stripe's portal",
	"POST /accounts/{id}/reports/{report}/resend": "Sent usage to Stripe again",
	"DELETE /accounts/{id}/reports/{report}":      "Dismissed unreported usage",
	"POST /accounts/{id}/portal_link":             "Made a portal link",
	"POST /console_link":                          "Made a console link",
	"POST /stripe/sync":                           "Synced with Stripe",
	"POST /keys":                                  "Made a key",
	"PATCH /keys/{id}":                            "Changed a key",
	"DELETE /keys/{id}":                           "Revoked a key",
	"POST /keys/{id}/rotate":                      "Rotated a key",
	"POST /keys/import":                           "Imported keys",
	"POST /sessions":                              "Made a session",
	"DELETE /sessions":                            "Ended sessions",
	"DELETE /sessions/{id}":                       "Ended a session",
	"DELETE /limits":                              "Reset rate limits",
	"PUT /operations/{id}":                        "Gave an operation its response",
	"DELETE /operations/{id}":                     "Freed an idempotency key",
	"POST /blocks":                                "Added a block",
	"DELETE /blocks/{id}":                         "Lifted a block",
	"PUT /shadow":                                 "Switched shadow mode",
	"POST /events/redrive":                        "Sent dead letters again",
	"POST /import":                                "Imported an export",
}
