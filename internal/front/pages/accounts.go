package pages

import (
	"cmp"
	"crypto/rand"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

const maxFound = 25

func (v *visit) accounts() {
	if v.Query("q") == "" {
		page := call(v, v.ops.ListAccounts, ops.ListAccountsInput{Paging: v.paging("cursor", longList)})
		v.show("accounts", "Accounts", page)
		return
	}
	search := ops.SearchAccountsInput{Text: v.Query("q"), Limit: maxFound, Wait: maxPartWait}
	found := call(v, v.ops.SearchAccounts, search)
	v.Loading = found.Partial
	v.show("accounts", "Accounts", ops.Page[ops.Account]{Items: found.Accounts})
}

func (v *visit) createAccount() {
	id, notice := v.Field("account"), "saved"
	call(v, v.ops.CreateAccount, ops.PutAccountInput{
		Account: id,
		Change:  ops.AccountChange{Name: new(v.Field("name"))},
	})
	if errors.Is(v.failure, ops.ErrAccountExists) {
		v.failure, notice = nil, "exists"
	}
	v.redirect("/account", url.Values{"id": {id}, "done": {notice}})
}

// accountData is what the console shows of one account.
type accountData struct {
	standing
	Keys      keys
	Grants    grants
	Plans     []*plan.Plan
	GrantID   string
	HasPortal bool
	// Stored is how many bytes of the store the account's keyed requests take.
	Stored int64
}

func (v *visit) account() {
	id := v.Query("id")
	s := v.standing(id)
	data := accountData{
		standing:  s,
		Keys:      v.keys(id),
		Grants:    v.grants(s),
		Plans:     v.ops.Plans.All(),
		GrantID:   v.grantID(),
		HasPortal: v.ops.Sites[signin.Portal] != nil,
		Stored:    call(v, v.ops.GetStoredBytes, ops.GetAccountInput{Account: id}),
	}
	v.show("accounts.one", cmp.Or(data.Name, id), data)
}

// grantID stays the same after a grant that may have been made, so that sending the grant again adds nothing.
func (v *visit) grantID() string {
	if v.At("/account/grant") && v.FormError.Status >= http.StatusInternalServerError {
		return v.Field("grant")
	}
	return "console-" + strings.ToLower(rand.Text()[:10])
}

func (v *visit) updateAccount(change ops.AccountChange) {
	call(v, v.ops.UpdateAccount, ops.UpdateAccountInput{Account: v.Query("id"), Change: change})
}

// changeSettings sends only the fields that were edited, so that it
// undoes nothing that has changed since the page was shown.
func (v *visit) changeSettings() {
	edited := func(name string) *string {
		if !v.isEdited(name) {
			return nil
		}
		return new(v.Field(name))
	}
	change := ops.AccountChange{Name: edited("name"), Plan: edited("plan"), StripeCustomer: edited("stripe_customer")}
	change.SpendLimit.Set = edited("spend_limit") != nil
	if v.Field("spend_limit") != "" {
		change.SpendLimit.Value = new(v.number("spend_limit", "The spend limit"))
	}
	if active := edited("active"); active != nil {
		change.Active = new(*active == "true")
	}
	change.DealChange = v.dealChange()
	v.updateAccount(change)
}

func (v *visit) suspend() {
	v.updateAccount(ops.AccountChange{Suspended: new(v.Field("suspended") == "true")})
}

func (v *visit) grant() {
	grant := ops.Grant{ID: v.Field("grant"), Amount: v.grantAmount(), Note: v.Field("note")}
	if text := v.Field("expires_at"); text != "" {
		grant.ExpiresAt = parseField(v, "Expires", text, ops.ParseTime)
	}
	call(v, v.ops.GrantCredits, ops.GrantCreditsInput{
		Account:   v.Query("id"),
		Grant:     grant,
		MustExist: true, // or an old page would bring an erased account back
	})
}

// grantAmount reads the field that has whole credits, or the one that has money.
func (v *visit) grantAmount() int64 {
	credit, asMoney, asCredits := v.Credit(), v.Field("money"), v.Field("amount")
	switch {
	case credit == nil && asMoney != "":
		v.fail(ops.Invalidf("The config no longer says what a credit is worth. Give the amount in credits."))
	case credit != nil && (asMoney == "") == (asCredits == ""):
		v.fail(ops.Invalidf("Give the amount either in %s or in credits, and leave the other empty.", credit.Currency))
	case asMoney != "":
		return parseField(v, "The amount", asMoney, credit.Money().Credits)
	}
	return v.number("amount", "The amount")
}

func (v *visit) makePortalLink() {
	link := call(v, v.ops.CreatePortalLink, ops.CreatePortalLinkInput{Account: v.Query("id")})
	v.show("accounts.link", "A link to the portal", link)
}

func (v *visit) dropResponses() {
	call(v, v.ops.DropResponses, ops.DropResponsesInput{Account: v.Query("id")})
}

func (v *visit) erase() {
	if v.Field("confirm") != v.Query("id") {
		v.fail(ops.Invalidf("To erase the account, type its ID."))
	}
	call(v, v.ops.EraseAccount, ops.EraseAccountInput{Account: v.Query("id"), Force: v.Field("force") == "true"})
	v.redirect("/accounts", done("erased"))
}

func (v *visit) createKey() {
	key := ops.KeyChange{
		Account:        new(v.Query("id")),
		Name:           new(v.Field("name")),
		Type:           new(v.Field("type")),
		Environment:    new(v.Field("environment")),
		Role:           new(v.Field("role")),
		AllowedIPs:     unlessEmpty(v.words("allowed_ips")),
		AllowedOrigins: unlessEmpty(v.words("allowed_origins")),
	}
	if scopes := v.words("scopes"); len(scopes) > 0 {
		key.Scopes = &scopes
	}
	for _, text := range v.words("limits") {
		key.Limits = ops.Given(append(key.Limits.Value, parseField(v, "Rate limits", text, ops.ParseLimit)))
	}
	if text := v.Field("quota"); text != "" {
		key.Quota = ops.Given(parseField(v, "Quota", text, ops.ParseKeyQuota))
	}
	if text := v.Field("expires_at"); text != "" {
		key.ExpiresAt = ops.Given(parseField(v, "Expires", text, ops.ParseTime))
	}
	key.Metadata = v.metadata()
	v.showSecret(call(v, v.ops.CreateKey, ops.CreateKeyInput{Key: key, MustExist: true}))
}

func unlessEmpty(list []string) ops.Nullable[[]string] {
	return ops.Nullable[[]string]{Set: len(list) > 0, Value: list}
}

func (v *visit) metadata() ops.Nullable[account.Metadata] {
	metadata := make(account.Metadata)
	for line := range strings.Lines(v.Field("metadata")) {
		if name, text, ok := strings.Cut(line, "="); ok {
			metadata[strings.TrimSpace(name)] = strings.TrimSpace(text)
		} else if strings.TrimSpace(line) != "" {
			v.fail(ops.Invalidf("Metadata has a name and a text on each line, such as tier=gold."))
		}
	}
	return ops.Nullable[account.Metadata]{Set: len(metadata) > 0, Value: metadata}
}
