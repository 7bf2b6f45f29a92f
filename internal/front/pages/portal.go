package pages

import "github.com/caddy-tollgate/tollgate/internal/ops"

// portalRoutes take the account from the sign-in, and never from the request.
var portalRoutes = []route{
	{"GET /{$}", ops.KeyHolder, (*visit).overview, nil},
	{"GET /usage.csv", ops.KeyHolder, func(v *visit) { v.sendUsage(v.Actor.Account) }, nil},
	{"GET /keys", ops.Owner, (*visit).ownKeys, nil},
	{"POST /keys", ops.Owner, (*visit).createOwnKey, (*visit).ownKeys},
	{"POST /keys/{id}/rotate", ops.Owner, (*visit).rotateKey, (*visit).ownKeys},
	{"POST /keys/{id}/revoke", ops.Owner, (*visit).revokeOwnKey, (*visit).ownKeys},
	{"GET /billing", ops.KeyHolder, (*visit).billing, nil},
	{"POST /billing/pack", ops.KeyHolder, ifSelling((*visit).buyPack), (*visit).billing},
	{"POST /billing/plan", ops.Owner, ifSelling((*visit).buyPlan), (*visit).billing},
	{"POST /billing/manage", ops.Owner, ifSelling((*visit).manageBilling), (*visit).billing},
	{"GET /refusals", ops.Owner, (*visit).ownRefusals, nil},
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

func (v *visit) revokeOwnKey() {
	call(v, v.ops.RevokeKey, ops.RevokeKeyInput{ID: v.r.PathValue("id")})
	v.redirect("/keys", done("revoked"))
}
