package pages

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

func (v *visit) cookieName() string { return "tollgate_" + string(v.Kind) }

// setCookie removes the cookie if the token is empty. The cookie's path keeps it from the upstream.
func (v *visit) setCookie(token signin.Token) {
	cookie := &http.Cookie{
		Name:     v.cookieName(),
		Value:    string(token),
		Path:     cmp.Or(v.Base(), "/"),
		MaxAge:   int(signin.CookieLife.Seconds()),
		HttpOnly: true,
		Secure:   !v.isPlainLoopback(),
		// Strict would leave the cookie out as a buyer comes back from Stripe.
		SameSite: http.SameSiteLaxMode,
	}
	if token == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(v.w, cookie)
}

// admit finds who has signed in, and fails if the route is not for them.
func (v *visit) admit(route route) error {
	if new(http.CrossOriginProtection).Check(v.r) != nil && v.r.Method == http.MethodPost {
		return errCrossSite
	}
	if route.access == ops.Stranger {
		return nil
	}
	if v.At("/sign-out") {
		v.setCookie("") // even while the store is out
	}
	cookie, err := v.r.Cookie(v.cookieName())
	if err != nil {
		return signin.ErrInvalid
	}
	v.signIn = call(v, v.ops.ResumeSignIn, ops.SignInInput{Site: v.Kind, Token: signin.Token(cookie.Value)})
	if v.failure != nil {
		return v.failure
	}
	v.Actor = v.signIn.Actor
	if err := v.Actor.Require(route.access); err != nil || v.At("/sign-out") {
		return err
	}
	return v.ops.CountPageLoad(v.r.Context(), v.Actor)
}

// ByKey reports whether the visitor has signed in with a pasted key.
func (v *visit) ByKey() bool { return v.Actor.Access == ops.KeyHolder }

func (v *visit) signInPage() { v.show("sign-in", "Sign in", nil) }

func (v *visit) beginSignIn() {
	var signIn *ops.SignIn
	if v.Kind == signin.Portal && v.r.PostForm.Has("key") {
		signIn = call(v, v.ops.SignInWithKey, v.Field("key"))
	} else {
		// Someone with no script can paste the whole link.
		link := v.Field("token")
		token := signin.Token(link[strings.LastIndexByte(link, '#')+1:])
		signIn = call(v, v.ops.SignInWithLink, ops.SignInInput{Site: v.Kind, Token: token})
	}
	if v.failure == nil {
		v.setCookie(signIn.Cookie)
		v.redirect("/", nil)
	}
}

func (v *visit) signOut() {
	v.fail(v.ops.SignOut(v.r.Context(), v.signIn))
	v.redirect("/sign-in", done("signed-out"))
}
