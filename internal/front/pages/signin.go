package pages

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// The limits on wrong keys from one address, on sign-ins with one key and with all of an account's,
// and on the forms of one account.
var (
	guessLimit         = limit.Limit{Requests: 10, Window: 10 * time.Minute}
	signInLimit        = limit.Limit{Requests: 30, Window: time.Hour}
	accountSignInLimit = limit.Limit{Requests: 300, Window: time.Hour}
	formLimit          = limit.Limit{Requests: 300, Window: time.Hour}
)

var (
	errBadLink = problem.New(http.StatusUnauthorized, "session_invalid", "This link has been used, or has expired. Ask for a new one.")
	errBadKey  = problem.New(http.StatusUnauthorized, "api_key_invalid", "That is not a secret key that works. Check that it was copied whole.")
)

func (v *visit) cookieName() string { return "tollgate_" + string(v.Kind) }

// setCookie takes no token to remove it. Its path keeps it from the upstream.
func (v *visit) setCookie(token signin.Token) {
	cookie := &http.Cookie{
		Name: v.cookieName(), Value: string(token), Path: cmp.Or(v.Base(), "/"), MaxAge: int(signin.CookieLife.Seconds()),
		// Strict would leave it out as a buyer comes back from Stripe.
		HttpOnly: true, Secure: !v.isPlainLoopback(), SameSite: http.SameSiteLaxMode,
	}
	if token == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(v.w, cookie)
}

// admit finds who has signed in.
func (v *visit) admit(needs access) {
	var token signin.Token
	if cookie, err := v.r.Cookie(v.cookieName()); err == nil {
		token = signin.Token(cookie.Value)
	}
	if v.open(token); v.failure == nil && needs == byLink && v.Limited() {
		v.fail(errNeedsLink)
	}
}

func (v *visit) open(token signin.Token) {
	ctx, actor := v.r.Context(), &v.api.Actor
	session, err := signin.Open(ctx, v.api.Store, v.api.Store, v.Kind, token)
	if err == nil && session.KeyID != "" {
		from, role := &auth.Source{IP: actor.IP}, ""
		if v.Kind == signin.Console { // whose link a server may have made for a person elsewhere
			from, role = nil, "admin"
		}
		var works bool
		if works, err = v.api.KeyWorks(ctx, session.KeyID, from, role); err == nil && !works {
			err = signin.ErrInvalid
		}
	}
	if v.fail(err); err == nil {
		v.Session, actor.Account, actor.KeyID, actor.Subject = session, session.Account, session.KeyID, session.Subject
	}
}

// Limited reports whether the sign-in began with a pasted key, which may have leaked.
func (v *visit) Limited() bool { return v.Kind == signin.Portal && v.Session.KeyID != "" }

func (v *visit) spendForm() {
	if v.Kind == signin.Portal {
		// A leaked key must not use up its owner's.
		forms := limit.Subject{Kind: "forms", Qualifier: v.Session.KeyID, Value: v.Session.Account}
		v.spend(v.Session.Account, forms, formLimit)
	}
	if v.failure != nil {
		return
	}
	switch err := v.Session.SpendForm(v.r.Context(), v.Field("form")); {
	case errors.Is(err, signin.ErrFormSent):
		v.fail(errFormSent)
	case errors.Is(err, signin.ErrFormStale):
		v.fail(errFormStale)
	default:
		v.fail(err)
	}
}

// spend counts something toward a limit of an owner's, and returns how to take that back.
func (v *visit) spend(owner string, subject limit.Subject, l limit.Limit) (undo func()) {
	ctx := context.WithoutCancel(v.r.Context())
	s := limit.Spend{Counter: limit.NewCounter("\x01portal", subject), Limits: []limit.Limit{l}, Cost: 1, Expendable: v.Session == nil}
	s.Owner = owner
	d, err := v.api.Store.Spend(ctx, s)
	if v.fail(err); err == nil && !d.Allowed {
		v.tooMany("tries", owner, d.Reset)
	}
	return func() { _ = v.api.Store.Unspend(ctx, s, d.At) } // on failure the limit is only too cautious
}

func (v *visit) signInPage() { v.show("sign-in", "Sign in", nil) }

func (v *visit) signIn() {
	var token signin.Token
	if v.Kind == signin.Portal && v.r.PostForm.Has("key") {
		token = v.signInByKey()
	} else {
		// Someone with no script can paste the whole link.
		link := v.Field("token")
		token, v.failure = signin.Redeem(v.r.Context(), v.api.Store, v.Kind, signin.Token(link[strings.LastIndexByte(link, '#')+1:]))
	}
	if v.failure == nil {
		v.open(token)
	}
	if errors.Is(v.failure, signin.ErrInvalid) {
		v.failure = errBadLink
	}
	if v.failure == nil {
		v.setCookie(token)
		v.redirect("/", nil)
	}
}

// signInByKey counts a guess before it is tried, so that many at once do not pass the limit.
func (v *visit) signInByKey() (token signin.Token) {
	ctx, ip := v.r.Context(), v.api.Actor.IP
	network := policy.Network(ip)
	forgive := v.spend(share.OfAddress(network), limit.Subject{Kind: "guesses", Value: network}, guessLimit)
	if v.failure != nil {
		return ""
	}
	caller, err := v.api.Keyring.Authenticate(ctx, v.api.Store, v.Field("key"), time.Now())
	if errors.As(err, new(*problem.Problem)) || err == nil && (caller.Type != auth.Secret || caller.CheckSource(auth.Source{IP: ip}) != nil) {
		v.fail(errBadKey)
		return ""
	}
	if forgive(); err != nil {
		v.fail(err)
		return ""
	}
	record := signin.Record{Site: signin.Portal, KeyID: caller.KeyID}
	record.Bind(caller.Account)
	v.spend(caller.Account.ID, limit.Subject{Kind: "sign-ins", Value: caller.KeyID}, signInLimit)
	if v.failure == nil {
		signIns := limit.Subject{Kind: "sign-ins of an account", Value: caller.Account.ID}
		v.spend(caller.Account.ID, signIns, accountSignInLimit)
	}
	if v.failure == nil {
		token, v.failure = signin.Create(ctx, v.api.Store, &record)
	}
	return token
}

func (v *visit) signOut() {
	v.fail(v.Session.End(v.r.Context()))
	v.redirect("/sign-in", done("signed-out"))
}
