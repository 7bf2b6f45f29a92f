package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// recent is how many rows a list shows of what is shown beside other things.
const recent = 20

// standing is what both sites show first of an account.
type standing struct {
	api.Account
	Usage api.Usage
	// Obstacle is why it gets 402, or nil.
	Obstacle *problem.Problem
	Chart    chart
	Invoices list[api.Invoice]
}

func (v *visit) usage(account string, days int) api.Usage {
	from := time.Now().UTC().AddDate(0, 0, 1-days).Format(time.DateOnly)
	return call[api.Usage](v, "GET /accounts/{id}/usage", query("from", from), account)
}

func (v *visit) standing(account string) (s standing) {
	s.Account, s.Usage = call[api.Account](v, "GET /accounts/{id}", query(), account), v.usage(account, api.SummaryDays)
	if v.failure == nil {
		s.Obstacle, v.failure = v.api.Obstacle(v.r.Context(), s.Usage)
	}
	s.Chart = chartOf(s.Usage.Days)
	invoices, next := cutPage(v, s.Usage.Debt.UnpaidInvoices, v.Query("invoices"), recent)
	s.Invoices = list[api.Invoice]{invoices, v.pager(v.accountPage("/billing"), "invoices", next)}
	return s
}

func (v *visit) grants(account string) list[api.PastGrant] {
	in := query("limit", strconv.Itoa(recent), "cursor", v.Query("grants"))
	page := call[api.Page[api.PastGrant]](v, "GET /accounts/{id}/credits", in, account)
	return list[api.PastGrant]{page.Items, v.pager(v.accountPage("/billing"), "grants", page.Next)}
}

// sendUsage answers with a year of it as CSV. That has only dates and numbers, so no cell can be a formula.
func (v *visit) sendUsage(account string) {
	const days = 365
	usage, rows := v.usage(account, days), []byte("date,used,from_quota,from_credits,postpaid,sandbox_used\n")
	for _, d := range usage.Days {
		rows = fmt.Appendf(rows, "%s,%d,%d,%d,%d,%d\n", d.Date, d.Used, d.FromQuota, d.FromCredits, d.Postpaid, d.SandboxUsed)
	}
	if v.failure == nil {
		v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		v.w.Header().Set("Content-Disposition", `attachment; filename="usage.csv"`)
		v.send(http.StatusOK, rows)
	}
}

// keys is a page of an account's keys.
type keys struct {
	list[api.Key]
	// Working counts those that work, on every page. It is nil if the account has too many keys to tell at once.
	Working *int
}

// readKeys returns as many keys as one call can, from a cursor.
// It leaves out those with a role, unless this is the console.
func (v *visit) readKeys(account, cursor string) (working, ended []api.Key, next string) {
	in := query("account", account, "limit", strconv.Itoa(api.MaxPageSize), "cursor", cursor)
	page := call[api.Page[api.Key]](v, "GET /keys", in)
	for _, k := range page.Items {
		switch {
		case k.Role != "" && v.Kind == signin.Portal:
		case k.Status == "active":
			working = append(working, k)
		default:
			ended = append(ended, k)
		}
	}
	return working, ended, page.Next
}

// keys pages through one reading after another. Each has its working keys, latest first, and then the
// latest that have ended. So a page's parameter is an offset, a dot, and the cursor of its reading.
func (v *visit) keys(account string) (page keys) {
	const perPage, maxEnded = 50, 10
	offset, cursor, _ := strings.Cut(v.Query("keys"), ".")
	working, ended, nextCursor := v.readKeys(account, cursor)
	for _, group := range [][]api.Key{working, ended} {
		slices.SortStableFunc(group, func(a, b api.Key) int {
			return cmp.Or(b.CreatedAt, new(time.Time)).Compare(*cmp.Or(a.CreatedAt, new(time.Time)))
		})
	}
	if cursor == "" && nextCursor == "" {
		page.Working = new(len(working))
	}
	items, next := cutPage(v, slices.Concat(working, ended[:min(len(ended), maxEnded)]), offset, perPage)
	switch {
	case next != "":
		next += "." + cursor
	case nextCursor != "":
		next = "0." + nextCursor
	}
	page.Items, page.Pager = items, v.pager(v.accountPage("/keys"), "keys", next)
	return page
}

// overlap returns how long the form asks a rotated key to go on working.
func (v *visit) overlap() api.Rotation {
	choices := map[string]time.Duration{"1h": time.Hour, "1d": 24 * time.Hour, "7d": 7 * 24 * time.Hour}
	return api.Rotation{Overlap: api.Duration(choices[v.Field("overlap")])}
}

// showSecret answers the form that has made a key. No other page ever has its secret.
func (v *visit) showSecret(k api.Key) {
	name := "keys.made"
	if v.Kind == signin.Console {
		name = "accounts.made"
	}
	v.show(name, "Your new key", k)
}
