package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// standing is what both sites show first of an account.
type standing struct {
	ops.Standing
	Chart    chart
	Invoices list[ops.Invoice]
	// MoreLabels follow Labels.
	Labels, MoreLabels labelTable
}

func (v *visit) standing(account string) standing {
	s := call(v, v.ops.GetStanding, ops.GetAccountInput{Account: account})
	invoices, next := cutPage(v, s.Usage.Debt.UnpaidInvoices, v.Query("invoices"), shortList)
	labels, moreLabels := labelTablesOf(s.Usage)
	return standing{
		Standing:   s,
		Chart:      chartOf(s.Usage.Days, v.Credit()),
		Labels:     labels,
		MoreLabels: moreLabels,
		Invoices:   list[ops.Invoice]{Items: invoices, Pager: v.pager(v.accountPage("/billing"), "invoices", next)},
	}
}

// grants is a page of an account's grants.
type grants struct {
	list[ops.PastGrant]
	Credit *ops.Credit
	// Detailed adds what remains of each grant, and when that expires.
	Detailed bool
}

// grants spares a customer the details while the account has only a plain balance of credits.
func (v *visit) grants(s standing) grants {
	page := call(v, v.ops.ListGrants, ops.ListGrantsInput{Account: s.ID, Paging: v.paging("grants", shortList)})
	expires := func(g ops.PastGrant) bool { return g.ExpiresAt != nil }
	anyExpires := len(s.Expiring) > 0 || slices.ContainsFunc(page.Items, expires)
	return grants{
		list:     listOf(v, page.Page, v.accountPage("/billing"), "grants"),
		Credit:   v.Credit(),
		Detailed: anyExpires || v.Credit() != nil || v.Kind == signin.Console,
	}
}

// sendUsage answers with a year of usage as CSV. It has only dates, numbers and a currency's code, so no cell can
// be a formula. Programs read the columns of whole credits, so money comes after those.
func (v *visit) sendUsage(account string) {
	credit := v.Credit().Money()
	rows := []byte("date,used,from_quota,from_credits,postpaid,sandbox_used")
	if credit != nil {
		rows = append(rows, ",used_money,from_quota_money,from_credits_money,postpaid_money,sandbox_used_money"...)
		rows = append(rows, ",currency"...)
	}
	rows = append(rows, '\n')
	for _, d := range call(v, v.ops.GetYearUsage, ops.GetAccountInput{Account: account}) {
		amounts := []int64{d.Used, d.FromQuota, d.FromCredits, d.Postpaid, d.SandboxUsed}
		rows = append(rows, d.Date...)
		for _, amount := range amounts {
			rows = fmt.Appendf(rows, ",%d", amount)
		}
		if credit != nil {
			for _, amount := range amounts {
				rows = fmt.Appendf(rows, ",%s", credit.Decimal(amount))
			}
			rows = fmt.Appendf(rows, ",%s", credit.Currency)
		}
		rows = append(rows, '\n')
	}
	if v.failure == nil {
		v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		v.w.Header().Set("Content-Disposition", `attachment; filename="usage.csv"`)
		v.send(http.StatusOK, rows)
	}
}

// keys is a page of an account's keys.
type keys struct {
	list[ops.Key]
	// Working counts the working keys on every page. It is nil if the account has too many keys to tell at once.
	Working *int
}

// keys pages through one batch of keys after another. A batch shows its working keys, latest first, and then
// the latest keys that have ended. So a page's parameter is an offset, a dot, and the cursor of its batch.
func (v *visit) keys(account string) (page keys) {
	const maxEnded = 10
	offset, cursor, _ := strings.Cut(v.Query("keys"), ".")
	paging := ops.Paging{Limit: ops.MaxPageSize, Cursor: cursor}
	batch := call(v, v.ops.ListKeys, ops.ListKeysInput{Account: &account, Paging: paging})
	slices.SortStableFunc(batch.Items, func(a, b ops.Key) int { return madeAt(b).Compare(madeAt(a)) })
	var working, ended []ops.Key
	for _, k := range batch.Items {
		if k.Status == "active" {
			working = append(working, k)
		} else if len(ended) < maxEnded {
			ended = append(ended, k)
		}
	}
	if cursor == "" && batch.Next == "" {
		page.Working = new(len(working))
	}
	items, next := cutPage(v, slices.Concat(working, ended), offset, longList)
	switch {
	case next != "":
		next += "." + cursor
	case batch.Next != "":
		next = "0." + batch.Next
	}
	page.Items, page.Pager = items, v.pager(v.accountPage("/keys"), "keys", next)
	return page
}

// madeAt returns the zero time for a key in the config.
func madeAt(k ops.Key) time.Time { return *cmp.Or(k.CreatedAt, new(time.Time)) }

// overlaps are the form's choices of how long a rotated key goes on working.
var overlaps = map[string]time.Duration{"1h": time.Hour, "1d": 24 * time.Hour, "7d": 7 * 24 * time.Hour}

func (v *visit) rotateKey() {
	rotation := ops.Rotation{Overlap: ops.Duration(overlaps[v.Field("overlap")])}
	v.showSecret(call(v, v.ops.RotateKey, ops.RotateKeyInput{ID: v.r.PathValue("id"), Rotation: rotation}))
}

func (v *visit) revokeKey() {
	call(v, v.ops.RevokeKey, ops.RevokeKeyInput{ID: v.r.PathValue("id")})
}

// showSecret answers the form that has made a key. No other page ever has the key's secret.
func (v *visit) showSecret(k ops.Key) {
	name := "keys.made"
	if v.Kind == signin.Console {
		name = "accounts.made"
	}
	v.show(name, "Your new key", k)
}
