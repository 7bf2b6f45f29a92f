package pages

import (
	"context"
	"errors"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

// consoleRoutes have an account's ID in the query, since it can be any text.
var consoleRoutes = []route{
	{"GET /{$}", byLink, (*visit).home, nil},

	{"GET /accounts", byLink, (*visit).accounts, nil},
	{"POST /accounts", byLink, (*visit).createAccount, (*visit).accounts},
	{"GET /account", byLink, (*visit).account, nil},
	{"GET /account/usage.csv", byLink, func(v *visit) { v.sendUsage(v.Query("id")) }, nil},
	{"POST /account/settings", byLink, (*visit).changeSettings, (*visit).account},
	{"POST /account/suspend", byLink, (*visit).suspend, (*visit).account},
	{"POST /account/grant", byLink, (*visit).grant, (*visit).account},
	{"POST /account/link", byLink, (*visit).makePortalLink, (*visit).account},
	{"POST /account/responses", byLink, (*visit).dropResponses, (*visit).account},
	{"POST /account/erase", byLink, (*visit).erase, (*visit).account},
	{"POST /account/keys", byLink, (*visit).createKey, (*visit).account},
	{"POST /keys/{id}/rotate", byLink, (*visit).rotateKey, (*visit).account},
	{"POST /keys/{id}/revoke", byLink, (*visit).revokeKey, (*visit).account},

	{"GET /refusals", byLink, (*visit).refusals, nil},
	{"GET /attention", byLink, (*visit).attention, nil},
	{"POST /operations/{id}/resolve", byLink, (*visit).resolveOperation, (*visit).attention},
	{"POST /operations/{id}/free", byLink, (*visit).freeOperation, (*visit).attention},
	{"POST /redrive", byLink, (*visit).redrive, (*visit).attention},
	{"POST /reports/{id}/resend", byLink, (*visit).resendReport, (*visit).attention},
	{"POST /reports/{id}/dismiss", byLink, (*visit).dismissReport, (*visit).attention},
	{"GET /blocks", byLink, (*visit).blocks, nil},
	{"POST /blocks", byLink, (*visit).addBlock, (*visit).blocks},
	{"POST /blocks/lift", byLink, (*visit).liftBlock, (*visit).blocks},
	{"POST /shadow", byLink, (*visit).switchShadow, (*visit).blocks},
	{"GET /audit", byLink, (*visit).audit, nil},
}

// pageSize is how many rows a list shows that has a page to itself.
const pageSize = "50"

// impatient returns a context for what a page can be shown without.
func (v *visit) impatient() (context.Context, context.CancelFunc) {
	return context.WithTimeout(v.r.Context(), patience)
}

// notReady notes the error of such a part.
func (v *visit) notReady(err error) {
	if errors.Is(err, context.DeadlineExceeded) {
		v.Counting = true
	} else {
		v.fail(err)
	}
}

func (v *visit) home() {
	ctx, cancel := v.impatient()
	defer cancel()
	data := struct {
		Health  api.Health
		Unknown api.Page[api.Operation]
		Summary api.Summary
		Chart   chart
	}{Health: call[api.Health](v, "GET /health", query()), Unknown: v.unknownOperations("")}
	var err error
	data.Summary, err = api.Call[api.Summary](ctx, v.api, "GET /usage/summary", query())
	v.notReady(err)
	data.Chart = chartOf(data.Summary.Days)
	v.show("home", "Overview", data)
}

func (v *visit) unknownOperations(cursor string) api.Page[api.Operation] {
	return call[api.Page[api.Operation]](v, "GET /operations", query("state", "unknown", "limit", pageSize, "cursor", cursor))
}

func (v *visit) refusals() {
	in := query("request_id", v.Query("request_id"), "account", v.Query("account"), "limit", pageSize, "cursor", v.Query("cursor"))
	v.show("refusals", "Refusals", call[api.Page[refusal.Record]](v, "GET /refusals", in))
}

func (v *visit) audit() {
	v.show("audit", "Audit", call[api.Page[audit.Entry]](v, "GET /audit", query("account", v.Query("account"), "limit", pageSize, "cursor", v.Query("cursor"))))
}

// NextPage returns the query of the page's next part.
func (v *visit) NextPage(cursor string) string {
	q := v.r.URL.Query()
	q.Set("cursor", cursor)
	q.Del("done")
	return "?" + q.Encode()
}

// number reads a field that may be empty, which gives nil.
func (v *visit) number(name, label string) *int64 {
	if v.Field(name) == "" {
		return nil
	}
	n, err := strconv.ParseInt(v.Field(name), 10, 64)
	if err != nil {
		v.fail(invalid("%s must be a whole number, with no separator.", label))
	}
	return &n
}

// check fails the form if one of its fields could not be read.
func (v *visit) check(label string, err error) {
	if err != nil {
		v.fail(invalid("%s: %v", label, err))
	}
}
