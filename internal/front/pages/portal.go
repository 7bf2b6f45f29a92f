package pages

import (
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// portalRoutes take the account from the sign-in, and never from the request.
var portalRoutes = []route{
	{"GET /{$}", byKey, (*visit).overview, nil},
	{"GET /usage.csv", byKey, (*visit).sendOwnUsage, nil},
	{"GET /keys", byLink, (*visit).ownKeys, nil},
	{"POST /keys", byLink, (*visit).createOwnKey, (*visit).ownKeys},
	{"POST /keys/{id}/rotate", byLink, (*visit).rotateOwnKey, (*visit).ownKeys},
	{"POST /keys/{id}/revoke", byLink, (*visit).revokeOwnKey, (*visit).ownKeys},
	{"GET /billing", byKey, (*visit).billing, nil},
	{"POST /billing/pack", byKey, (*visit).buyPack, (*visit).billing},
	{"POST /billing/plan", byLink, (*visit).buyPlan, (*visit).billing},
	{"POST /billing/manage", byLink, (*visit).manageBilling, (*visit).billing},
	{"GET /refusals", byLink, (*visit).ownRefusals, nil},
}

func (v *visit) overview() {
	if v.Sells() {
		v.costs(0) // so that they are known by the time that the customer gets to billing
	}
	v.show("overview", "Overview", v.standing(v.Session.Account))
}

func (v *visit) sendOwnUsage() {
	v.allow(csvAllowance)
	v.sendUsage(v.Session.Account)
}

func (v *visit) ownRefusals() {
	in := query("account", v.Session.Account, "limit", pageSize, "cursor", v.Query("refusals"))
	page := call[api.Page[refusal.Record]](v, "GET /refusals", in)
	links := v.pager("/refusals", "refusals", page.Next)
	v.show("refusals.own", "Refused requests", list[refusal.Record]{page.Items, links})
}

func (v *visit) ownKeys() { v.show("keys", "API keys", v.keys(v.Session.Account)) }

// withRoom runs f if the account has room for another key. It holds a slot meanwhile, so that two at once cannot both take the last.
func (v *visit) withRoom(f func()) {
	ctx := context.WithoutCancel(v.r.Context())
	slot := &limit.Slot{Counter: limit.NewCounter("\x01portal", limit.Subject{Kind: "keys", Value: v.Session.Account}), Most: 1, Lease: time.Minute}
	rand.Read(slot.Token[:])
	defer func() { _ = v.api.Store.Vacate(ctx, slot) }() // or else its lease ends
	turn, err := v.api.Store.Occupy(ctx, slot)
	if v.fail(err); !turn {
		v.fail(problem.New(http.StatusConflict, "conflict", "Another key is being made for this account. Try again in a moment."))
	}
	if v.MaxKeys == 0 {
		v.fail(problem.New(http.StatusConflict, "conflict", "Only the operator of this API can add a key. You can rotate one, if the old one stops working now."))
	}
	if !v.hasRoomForKey() {
		v.fail(problem.New(http.StatusConflict, "conflict", "This account can have %d working keys, and has that many. Revoke one first.", v.MaxKeys))
	}
	f()
}

// hasRoomForKey is false too if the account has more keys, working or not, than are worth reading.
func (v *visit) hasRoomForKey() bool {
	const maxReadings = 10
	count, cursor := 0, ""
	for range maxReadings {
		working, _, next := v.readKeys(v.Session.Account, cursor)
		count, cursor = count+len(working), next
		if count >= v.MaxKeys || cursor == "" {
			return count < v.MaxKeys
		}
	}
	return false
}

// createOwnKey takes only a name and scopes from the form. A sandbox key would have limits of its own, and perhaps be free.
func (v *visit) createOwnKey() {
	scopes := v.Scopes
	if len(scopes) > 1 || v.r.PostForm.Has("scope") {
		scopes = slices.Compact(slices.Sorted(slices.Values(v.r.PostForm["scope"])))
		if len(scopes) == 0 || slices.ContainsFunc(scopes, func(s string) bool { return !slices.Contains(v.Scopes, s) }) {
			v.fail(invalid("Choose at least one of the scopes that are listed."))
			return
		}
	}
	v.withRoom(func() {
		change := api.KeyChange{Account: &v.Session.Account, Name: new(v.Field("name")), Scopes: new(append([]string{}, scopes...))}
		v.showSecret(call[api.Key](v, "POST /keys", body(change)))
	})
}

// ownKeyID fails alike for a key that does not exist, one of another account, and one with a role.
func (v *visit) ownKeyID() string {
	k := call[api.Key](v, "GET /keys/{id}", query(), v.r.PathValue("id"))
	switch {
	case v.failure != nil && api.AsProblem(v.failure).Status >= http.StatusInternalServerError:
	case v.failure != nil || k.Account != v.Session.Account || k.Role != "":
		v.failure = errNotFound
	case k.Source == "config":
		v.fail(problem.New(http.StatusConflict, "conflict", "Only the operator of this API can change this key."))
	}
	return k.ID
}

// rotateOwnKey gives a successor that has all of the old key's restrictions.
func (v *visit) rotateOwnKey() {
	id, rotation := v.ownKeyID(), v.overlap()
	rotate := func() { v.showSecret(call[api.Key](v, "POST /keys/{id}/rotate", body(rotation), id)) }
	if rotation.Overlap == 0 || v.failure != nil {
		rotate()
	} else {
		v.withRoom(rotate)
	}
}

func (v *visit) revokeOwnKey() {
	call[api.Key](v, "DELETE /keys/{id}", query(), v.ownKeyID())
	v.redirect("/keys", done("revoked"))
}
