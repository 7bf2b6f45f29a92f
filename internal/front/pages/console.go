package pages

import (
	"context"
	"errors"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var (
	onAccounts  = &formPage{"/accounts", (*visit).accounts}
	onAccount   = &formPage{"/account", (*visit).account}
	onAttention = &formPage{"/attention", (*visit).attention}
	onBlocks    = &formPage{"/blocks", (*visit).blocks}
)

// consoleRoutes have an account's ID in the query, since an ID can be any text.
var consoleRoutes = []route{
	{"GET /{$}", ops.Operator, (*visit).home, nil, ""},

	{"GET /accounts", ops.Operator, (*visit).accounts, nil, ""},
	{"POST /accounts", ops.Operator, (*visit).createAccount, onAccounts, ""},
	{"GET /account", ops.Operator, (*visit).account, nil, ""},
	{"GET /account/usage.csv", ops.Operator, func(v *visit) { v.sendUsage(v.Query("id")) }, nil, ""},
	{"POST /account/settings", ops.Operator, (*visit).changeSettings, onAccount, "saved"},
	{"POST /account/suspend", ops.Operator, (*visit).suspend, onAccount, "saved"},
	{"POST /account/grant", ops.Operator, (*visit).grant, onAccount, "granted"},
	{"POST /account/link", ops.Operator, (*visit).makePortalLink, onAccount, ""},
	{"POST /account/responses", ops.Operator, (*visit).dropResponses, onAccount, "dropped"},
	{"POST /account/erase", ops.Operator, (*visit).erase, onAccount, ""},
	{"POST /account/keys", ops.Operator, (*visit).createKey, onAccount, ""},
	{"POST /keys/{id}/rotate", ops.Operator, (*visit).rotateKey, onAccount, ""},
	{"POST /keys/{id}/revoke", ops.Operator, (*visit).revokeKey, onAccount, "revoked"},

	{"GET /statements", ops.Operator, (*visit).statements, nil, ""},
	{"GET /statements.csv", ops.Operator, (*visit).sendStatements, nil, ""},
	{"GET /refusals", ops.Operator, (*visit).refusals, nil, ""},
	{"GET /attention", ops.Operator, (*visit).attention, nil, ""},
	{"POST /operations/{id}/resolve", ops.Operator, (*visit).resolveOperation, onAttention, "resolved"},
	{"POST /operations/{id}/free", ops.Operator, (*visit).freeOperation, onAttention, "resolved"},
	{"POST /redrive", ops.Operator, (*visit).redrive, onAttention, "redriven"},
	{"POST /reports/{id}/resend", ops.Operator, (*visit).resendReport, onAttention, "saved"},
	{"POST /reports/{id}/dismiss", ops.Operator, (*visit).dismissReport, onAttention, "saved"},
	{"GET /blocks", ops.Operator, (*visit).blocks, nil, ""},
	{"POST /blocks", ops.Operator, (*visit).addBlock, onBlocks, "saved"},
	{"POST /blocks/lift", ops.Operator, (*visit).liftBlock, onBlocks, "saved"},
	{"POST /shadow", ops.Operator, (*visit).switchShadow, onBlocks, "saved"},
	{"GET /audit", ops.Operator, (*visit).audit, nil, ""},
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
	}{Health: health, Unknown: unknown, Summary: summary, Chart: chartOf(summary.Days, v.Credit())})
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
