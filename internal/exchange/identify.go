package exchange

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Authenticator is the rules of one api_auth.
type Authenticator struct {
	credential.Reader
	AllowPublishable, AllowPreflight, KeepCredentials bool
}

// identity is how the caller came to be known.
type identity struct {
	// credential is what was taken off the request, kept for another api_auth.
	credential credential.Credential
	// reader is the reader that has accepted the credential.
	reader *credential.Reader
	source auth.Source
	// subprotocol is the WebSocket subprotocol that has carried a credential, if any has.
	subprotocol   string
	preflight     bool
	badCredential bool
	// tookForAnonymous names a directive that has acted as if there were no caller.
	tookForAnonymous string
}

// Identify finds out who calls. public says that the request's path needs no credential.
func (x *Exchange) Identify(w http.ResponseWriter, r *http.Request, a *Authenticator, public bool) error {
	if hasDotSegment(x.URL.Path) || hasDotSegment(r.URL.Path) {
		return problem.PathInvalid
	}
	x.enter(identified)
	if offered := a.Subprotocols(r.Header); len(offered) > 0 {
		x.identity.subprotocol = offered[0]
	}
	switch {
	case a.AllowPreflight && isPreflight(r):
		x.identity.preflight = true
		x.withholdKey(r, a)
		return nil
	// Some servers cut a path at a semicolon, which makes /admin;.css a match for *.css.
	case public && !strings.ContainsAny(r.URL.Path, `;\`):
		x.withholdKey(r, a)
		return x.screenAnonymous(w, r)
	}
	wasKnown := x.Caller.Known()
	err := x.authenticate(r, a)
	if !wasKnown && x.Caller.Known() {
		x.varyByCaller(w.Header())
	}
	if refusal, ok := errors.AsType[*problem.Problem](err); ok {
		return x.countRefusal(w, r, refusal)
	}
	return err
}

func (x *Exchange) authenticate(r *http.Request, a *Authenticator) error {
	if x.identity.tookForAnonymous != "" && !x.Caller.Known() {
		return misplaced("%s ran before api_auth, and took a caller with a credential for anonymous: "+
			"put api_auth before it", x.identity.tookForAnonymous)
	}
	caller, err := x.callerOf(r, a)
	if err == nil && !x.Caller.Known() {
		x.identity.source = auth.Source{IP: x.ClientIP, Origins: r.Header["Origin"]}
		err = caller.CheckSource(x.identity.source)
	}
	switch {
	case err != nil:
		x.RejectedCredential, _ = errors.AsType[*auth.Refusal](err)
		return AsRefusal(err)
	case !x.Caller.Known():
		x.Caller = caller
		x.Plan = x.Settings.Plans.For(caller.Account)
		x.identity.reader = &a.Reader
		x.Budget.Owner = x.findOwner()
		x.setIdentityHeaders(r.Header)
		x.expectStream(r)
	case !x.agreesWith(&caller):
		return misplaced("two api_auth directives read one credential differently: " +
			"give them the same claims and fields")
	}
	if caller.Type == auth.Publishable && !a.AllowPublishable {
		return problem.PublishableRefused
	}
	return nil
}

// agreesWith reports whether a second api_auth has found the same account, roles and scopes as the first.
func (x *Exchange) agreesWith(caller *auth.Caller) bool {
	return caller.Account.ID == x.Account() &&
		slices.Equal(caller.Roles, x.Caller.Roles) &&
		slices.Equal(caller.Scopes, x.Caller.Scopes)
}

// callerOf checks a credential by a's rules, even if an earlier api_auth has taken it off the request.
func (x *Exchange) callerOf(r *http.Request, a *Authenticator) (auth.Caller, error) {
	if x.identity.credential.Value == "" {
		found, err := a.In(r, x.URL)
		switch {
		case err != nil:
			return auth.Caller{}, err
		case found.Value != "":
			x.takeCredential(r, a, found)
		case isPreflight(r):
			return auth.Caller{}, problem.PreflightRefused
		}
	} else if !a.KeepCredentials {
		a.RemoveCopies(r, x.URL, x.identity.credential)
	}
	return a.Authenticate(&x.Budget, x.store(), x.identity.credential, r, x.Method)
}

func (x *Exchange) takeCredential(r *http.Request, a *Authenticator, c credential.Credential) {
	x.identity.credential = c
	if !a.KeepCredentials {
		a.Remove(r, x.URL, c)
	}
}

// withholdKey keeps API keys from the upstream on a request that passes as
// anonymous. The upstream may need any other token, to log out for example.
func (x *Exchange) withholdKey(r *http.Request, a *Authenticator) {
	const maxKeys = 8 // which bounds the work that a request full of keys can cause
	if x.Caller.Known() {
		return
	}
	first, _ := a.In(r, x.URL)
	own := a.OwnCredentials(r, x.URL)
	for _, found := range own[:min(len(own), maxKeys)] {
		if found.Value == first.Value {
			x.takeCredential(r, a, first)
		} else if !a.KeepCredentials {
			a.Remove(r, x.URL, found)
		}
	}
}

// RequireCaller fails a request that reaches the named directive before api_auth.
func (x *Exchange) RequireCaller(directive string) error {
	if x.has(identified) {
		return nil
	}
	return misplaced("%s needs to know the caller, but api_auth has not run for this request: "+
		"put api_auth before it, with a matcher that covers it", directive)
}

// Preflight reports whether the request has been let in as a CORS preflight.
func (x *Exchange) Preflight() bool { return x.identity.preflight }

func isPreflight(r *http.Request) bool { return asksForCORS(r) && r.ContentLength == 0 }

func asksForCORS(r *http.Request) bool {
	return r.Method == http.MethodOptions &&
		r.Header.Get("Origin") != "" &&
		r.Header.Get("Access-Control-Request-Method") != ""
}

// hasDotSegment reports whether a decoded path has a segment that some server
// reads as "." or "..". Caddy's matchers see the path with such segments resolved, and the
// upstream gets the path as it came, so /public/../admin could be two different places.
func hasDotSegment(path string) bool {
	if !strings.Contains(path, ".") {
		return false
	}
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}
