package pages

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

const maxFound = 25

func (v *visit) accounts() {
	var page api.Page[api.Account]
	if text := v.Query("q"); text == "" {
		page = call[api.Page[api.Account]](v, "GET /accounts", query("limit", pageSize, "cursor", v.Query("cursor")))
	} else {
		ctx, cancel := v.impatient()
		defer cancel()
		var err error
		page.Items, err = v.api.QuickFind(v.r.Context(), ctx, text, maxFound)
		v.notReady(err)
	}
	v.show("accounts", "Accounts", page)
}

// createAccount changes nothing of one that exists.
func (v *visit) createAccount() {
	id, to := v.Field("account"), done("exists")
	call[api.Account](v, "GET /accounts/{id}", query(), id)
	if v.failure != nil && api.AsProblem(v.failure).Status == http.StatusNotFound {
		v.failure, to = nil, done("saved")
		call[api.Account](v, "PUT /accounts/{id}", body(api.AccountChange{Name: new(v.Field("name"))}), id)
	}
	to.Set("id", id)
	v.redirect("/account", to)
}

func (v *visit) account() {
	id := v.Query("id")
	data := struct {
		standing
		Keys      keys
		Grants    list[api.PastGrant]
		Plans     []*plan.Plan
		GrantID   string
		HasPortal bool
		// Stored is what its keyed requests take of the store, in bytes.
		Stored int64
	}{
		v.standing(id), v.keys(id), v.grants(id), v.api.Plans.All(), v.grantID(), v.api.Sites[signin.Portal] != nil,
		v.api.Store.Holdings().HeldBy(id, time.Now()),
	}
	v.show("accounts.one", cmp.Or(data.Name, id), data)
}

// grantID stays the same after a grant that may have been made, so that sending it again adds nothing.
func (v *visit) grantID() string {
	if v.At("/account/grant") && v.Trouble.Status >= http.StatusInternalServerError {
		return v.Field("grant")
	}
	return "console-" + strings.ToLower(rand.Text()[:10])
}

func (v *visit) backToAccount(notice string) {
	v.redirect("/account", url.Values{"id": {v.Query("id")}, "done": {notice}})
}

func (v *visit) change(change api.AccountChange) {
	call[api.Account](v, "PATCH /accounts/{id}", body(change), v.Query("id"))
	v.backToAccount("saved")
}

// changeSettings sends only the fields that were edited, so that it undoes nothing that has changed since the page was shown.
func (v *visit) changeSettings() {
	edited := func(name string) *string {
		if v.Field(name) == v.Field("old_"+name) {
			return nil
		}
		return new(v.Field(name))
	}
	change := api.AccountChange{Name: edited("name"), Plan: edited("plan"), StripeCustomer: edited("stripe_customer")}
	change.SpendLimit = api.Nullable[*int64]{Set: edited("spend_limit") != nil, Value: v.number("spend_limit", "The spend limit")}
	if active := edited("active"); active != nil {
		change.Active = new(*active == "true")
	}
	v.change(change)
}

func (v *visit) suspend() {
	v.change(api.AccountChange{Suspended: new(v.Field("suspended") == "true")})
}

func (v *visit) grant() {
	grant := api.Grant{ID: v.Field("grant"), Amount: *cmp.Or(v.number("amount", "The amount"), new(int64)), Note: v.Field("note")}
	call[api.Account](v, "GET /accounts/{id}", query(), v.Query("id")) // or a page that is old would bring an erased one back
	call[api.Granted](v, "POST /accounts/{id}/credits", body(grant), v.Query("id"))
	v.backToAccount("granted")
}

func (v *visit) makePortalLink() {
	v.show("accounts.link", "A link to the portal", call[api.Link](v, "POST /accounts/{id}/portal_link", query(), v.Query("id")))
}

func (v *visit) dropResponses() {
	call[api.ResponsesDropped](v, "DELETE /accounts/{id}/responses", query(), v.Query("id"))
	v.backToAccount("dropped")
}

func (v *visit) erase() {
	if v.Field("confirm") != v.Query("id") {
		v.fail(invalid("To erase the account, type its ID."))
	}
	call[api.Deleted](v, "DELETE /accounts/{id}", query("force", v.Field("force")), v.Query("id"))
	v.redirect("/accounts", done("erased"))
}

func (v *visit) list(name string) []string {
	return strings.FieldsFunc(v.Field(name), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func (v *visit) createKey() {
	change := api.KeyChange{
		Account: new(v.Query("id")), Name: new(v.Field("name")), Type: new(v.Field("type")), Environment: new(v.Field("environment")), Role: new(v.Field("role")),
	}
	if scopes := v.list("scopes"); len(scopes) > 0 {
		change.Scopes = &scopes
	}
	for name, into := range map[string]*api.Nullable[[]string]{"allowed_ips": &change.AllowedIPs, "allowed_origins": &change.AllowedOrigins} {
		into.Set, into.Value = len(v.list(name)) > 0, v.list(name)
	}
	for _, text := range v.list("limits") {
		l, err := api.ParseLimit(text)
		v.check("Rate limits", err)
		change.Limits.Set, change.Limits.Value = true, append(change.Limits.Value, l)
	}
	var err error
	if change.Quota.Set = v.Field("quota") != ""; change.Quota.Set {
		change.Quota.Value, err = api.ParseKeyQuota(v.Field("quota"))
		v.check("Quota", err)
	}
	if change.ExpiresAt.Set = v.Field("expires_at") != ""; change.ExpiresAt.Set {
		change.ExpiresAt.Value, err = api.ParseTime(v.Field("expires_at"))
		v.check("Expires", err)
	}
	change.Metadata = v.metadata()
	call[api.Account](v, "GET /accounts/{id}", query(), v.Query("id"))
	v.showSecret(call[api.Key](v, "POST /keys", body(change)))
}

func (v *visit) metadata() (m api.Nullable[account.Metadata]) {
	m.Value = make(account.Metadata)
	for line := range strings.Lines(v.Field("metadata")) {
		if name, text, ok := strings.Cut(line, "="); ok {
			m.Set, m.Value[strings.TrimSpace(name)] = true, strings.TrimSpace(text)
		} else if strings.TrimSpace(line) != "" {
			v.fail(invalid("Metadata has a name and a text on each line, such as tier=gold."))
		}
	}
	return m
}

func (v *visit) rotateKey() {
	v.showSecret(call[api.Key](v, "POST /keys/{id}/rotate", body(v.overlap()), v.r.PathValue("id")))
}

func (v *visit) revokeKey() {
	call[api.Key](v, "DELETE /keys/{id}", query(), v.r.PathValue("id"))
	v.backToAccount("revoked")
}
