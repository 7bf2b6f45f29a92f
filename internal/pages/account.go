package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/signin"
)

// recent is how many rows a list shows of what is shown beside other things.
const recent = "20"

// standing is what both sites show first of an account.
type standing struct {
	adminapi.Account
	Usage adminapi.Usage
	// Obstacle is why it gets 402, or nil.
	Obstacle *problem.Problem
	Chart    chart
}

func (v *visit) usage(account string, days int) adminapi.Usage {
	from := time.Now().UTC().AddDate(0, 0, 1-days).Format(time.DateOnly)
	return call[adminapi.Usage](v, "GET /accounts/{id}/usage", query("from", from), account)
}

func (v *visit) standing(account string) (s standing) {
	s.Account, s.Usage = call[adminapi.Account](v, "GET /accounts/{id}", query(), account), v.usage(account, adminapi.SummaryDays)
	if v.failure == nil {
		s.Obstacle, v.failure = v.api.Obstacle(v.r.Context(), s.Usage)
	}
	s.Chart = chartOf(s.Usage.Days)
	return s
}

func (v *visit) grants(account string) []adminapi.PastGrant {
	return call[adminapi.Page[adminapi.PastGrant]](v, "GET /accounts/{id}/credits", query("limit", recent), account).Items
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

// keys is those of an account, latest first.
type keys struct {
	Working, Ended []adminapi.Key
	// Cut says that there are more than were read.
	Cut bool
}

// keys leaves out those with a role, unless this is the console.
func (v *visit) keys(account string) (all keys) {
	const maxPages, maxEnded = 10, 10
	var page adminapi.Page[adminapi.Key]
	for n := 0; n < maxPages && (n == 0 || page.Next != ""); n++ {
		page = call[adminapi.Page[adminapi.Key]](v, "GET /keys", query("account", account, "limit", strconv.Itoa(adminapi.MaxPageSize), "cursor", page.Next))
		for _, k := range page.Items {
			switch {
			case k.Role != "" && v.Kind == signin.Portal:
			case k.Status == "active":
				all.Working = append(all.Working, k)
			default:
				all.Ended = append(all.Ended, k)
			}
		}
	}
	for _, list := range [][]adminapi.Key{all.Working, all.Ended} {
		slices.SortStableFunc(list, func(a, b adminapi.Key) int {
			return cmp.Or(b.CreatedAt, new(time.Time)).Compare(*cmp.Or(a.CreatedAt, new(time.Time)))
		})
	}
	all.Ended, all.Cut = all.Ended[:min(len(all.Ended), maxEnded)], page.Next != ""
	return all
}

// overlap returns how long the form asks a rotated key to go on working.
func (v *visit) overlap() adminapi.Rotation {
	choices := map[string]time.Duration{"1h": time.Hour, "1d": 24 * time.Hour, "7d": 7 * 24 * time.Hour}
	return adminapi.Rotation{Overlap: adminapi.Duration(choices[v.Field("overlap")])}
}

// showSecret answers the form that has made a key. No other page ever has its secret.
func (v *visit) showSecret(k adminapi.Key) {
	name := "keys.made"
	if v.Kind == signin.Console {
		name = "accounts.made"
	}
	v.show(name, "Your new key", k)
}
