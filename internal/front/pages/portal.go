package pages

import "github.com/caddy-tollgate/tollgate/internal/ops"

var (
	onKeys    = &formPage{"/keys", (*visit).ownKeys}
	onBilling = &formPage{"/billing", (*visit).billing}
)

// portalRoutes take the account from the sign-in, and never from the request.
var portalRoutes = []route{
	{"GET /{$}", ops.KeyHolder, (*visit).overview, nil, ""},
	{"GET /usage.csv", ops.KeyHolder, func(v *visit) { v.sendUsage(v.Actor.Account) }, nil, ""},
	{"GET /keys", ops.Owner, (*visit).ownKeys, nil, ""},
	{"POST /keys", ops.Owner, (*visit).createOwnKey, onKeys, ""},
	{"POST /keys/{id}/rotate", ops.Owner, (*visit).rotateKey, onKeys, ""},
	{"POST /keys/{id}/revoke", ops.Owner, (*visit).revokeKey, onKeys, "revoked"},
	{"GET /billing", ops.KeyHolder, (*visit).billing, nil, ""},
	{"POST /billing/pack", ops.KeyHolder, ifSelling((*visit).buyPack), onBilling, ""},
	{"POST /billing/plan", ops.Owner, ifSelling((*visit).buyPlan), onBilling, ""},
	{"POST /billing/manage", ops.Owner, ifSelling((*visit).manageBilling), onBilling, ""},
	{"GET /refusals", ops.Owner, (*visit).ownRefusals, nil, ""},
}

func (v *visit) overview() {
	call(v, v.ops.ListOffers, ops.ListOffersInput{}) // so that the prices are known before the customer gets to billing
	v.show("overview", "Overview", v.standing(v.Actor.Account))
}

func (v *visit) ownRefusals() {
	in := ops.ListRefusalsInput{Account: &v.Actor.Account, Paging: v.paging("refusals", longList)}
	v.show("refusals.own", "Refused requests", listOf(v, call(v, v.ops.ListRefusals, in), "/refusals", "refusals"))
}

func (v *visit) ownKeys() { v.show("keys", "API keys", v.keys(v.Actor.Account)) }

func (v *visit) createOwnKey() {
	in := ops.CreateOwnKeyInput{Name: v.Field("name"), Scopes: v.r.PostForm["scope"]}
	v.showSecret(call(v, v.ops.CreateOwnKey, in))
}
