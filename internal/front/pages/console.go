package pages

import (
	"context"
	"errors"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// consoleRoutes have an account's ID in the query, since an ID can be any text.
var consoleRoutes = []route{
	{"GET /{$}", ops.Operator, (*visit).home, nil},

	{"GET /accounts", ops.Operator, (*visit).accounts, nil},
	{"POST /accounts", ops.Operator, (*visit).createAccount, (*visit).accounts},
	{"GET /account", ops.Operator, (*visit).account, nil},
	{"GET /account/usage.csv", ops.Operator, func(v *visit) { v.sendUsage(v.Query("id")) }, nil},
	{"POST /account/settings", ops.Operator, (*visit).changeSettings, (*visit).account},
	{"POST /account/suspend", ops.Operator, (*visit).suspend, (*visit).account},
	{"POST /account/grant", ops.Operator, (*visit).grant, (*visit).account},
	{"POST /account/link", ops.Operator, (*visit).makePortalLink, (*visit).account},
	{"POST /account/responses", ops.Operator, (*visit).dropResponses, (*visit).account},
	{"POST /account/erase", ops.Operator, (*visit).erase, (*visit).account},
	{"POST /account/keys", ops.Operator, (*visit).createKey, (*visit).account},
	{"POST /keys/{id}/rotate", ops.Operator, (*visit).rotateKey, (*visit).account},
	{"POST /keys/{id}/revoke", ops.Operator, (*visit).revokeKey, (*visit).account},

	{"GET /refusals", ops.Operator, (*visit).refusals, nil},
	{"GET /attention", ops.Operator, (*visit).attention, nil},
	{"POST /operations/{id}/resolve", ops.Operator, (*visit).resolveOperation, (*visit).attention},
	{"POST /operations/{id}/free", ops.Operator, (*visit).freeOperation, (*visit).attention},
	{"POST /redrive", ops.Operator, (*visit).redrive, (*visit).attention},
	{"POST /reports/{id}/resend", ops.Operator, (*visit).resendReport, (*visit).attention},
	{"POST /reports/{id}/dismiss", ops.Operator, (*visit).dismissReport, (*visit).attention},
	{"GET /blocks", ops.Operator, (*visit).blocks, nil},
	{"POST /blocks", ops.Operator, (*visit).addBlock, (*visit).blocks},
	{"POST /blocks/lift", ops.Operator, (*visit).liftBlock, (*visit).blocks},
	{"POST /shadow", ops.Operator, (*visit).switchShadow, (*visit).blocks},
	{"GET /audit", ops.Operator, (*visit).audit, nil},
}

func (v *visit) home() {
	health := call(v, v.ops.GetHealth, ops.GetHealthInput{})
	unknown := v.unknownOperations(ops.Paging{Limit: longList})
	ctx, cancel := context.WithTimeout(v.r.Context(), maxPartWait)
	defer cancel()
	summary, err := v.ops.SummarizeUsage(ctx, v.Actor, ops.SummarizeUsageInput{})
	v.Loading = errors.Is(err, context.DeadlineExceeded)
	if !v.Loading {
		v.fail(err)
	}
	v.show("home", "Overview", struct {
		Health  ops.Health
		Unknown ops.Page[ops.Operation]
		Summary ops.Summary
		Chart   chart
	}{Health: health, Unknown: unknown, Summary: summary, Chart: chartOf(summary.Days)})
}

func (v *visit) refusals() {
	v.show("refusals", "Refusals", call(v, v.ops.ListRefusals, ops.ListRefusalsInput{
		RequestID: v.filter("request_id"),
		Account:   v.filter("account"),
		Paging:    v.paging("cursor", longList),
	}))
}

func (v *visit) audit() {
	v.show("audit", "Audit", call(v, v.ops.ListAudit, ops.ListAuditInput{
		Account: v.filter("account"),
		Paging:  v.paging("cursor", longList),
	}))
}
