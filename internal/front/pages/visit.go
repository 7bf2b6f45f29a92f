package pages

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

var (
	errNotFound  = problem.New(http.StatusNotFound, "not_found", "There is no such page.")
	errCrossSite = problem.New(http.StatusForbidden, "forbidden", "This form was sent from another site, so nothing was done.")
	errNeedsLink = problem.New(http.StatusForbidden, "forbidden", "You have signed in with an API key, which cannot do this. Sign in with a link.")
	errFormSent  = problem.New(http.StatusConflict, "conflict", "That form had been sent already, so nothing was done a second time.")
	errFormStale = problem.New(http.StatusForbidden, "forbidden", "That page was too old, so nothing was done. Try again.")
)

func invalid(format string, args ...any) error {
	return problem.New(http.StatusBadRequest, "invalid_request", format, args...)
}

// visit is one request to a site. The templates are given it, and use what it exports.
type visit struct {
	*Site
	w   http.ResponseWriter
	r   *http.Request
	api *api.API
	// Session is nil for a stranger.
	Session *signin.Session

	// failure is the first error of the route. Once there is one, calls do nothing, and nothing is shown or redirected to.
	failure error
	logged  bool
	// Trouble is that of a form whose page is being shown again.
	Trouble *problem.Problem
	// Counting has the page load itself again, since a part of it is not ready.
	Counting bool

	Heading, Section, FormToken string
	Data                        any
}

func (v *visit) fail(err error) { v.failure = cmp.Or(v.failure, err) }

func (v *visit) follow(route route) {
	isForm := v.r.Method == http.MethodPost
	if isForm && new(http.CrossOriginProtection).Check(v.r) != nil {
		v.fail(errCrossSite)
	}
	if route.access != public && v.failure == nil {
		v.admit(route.access)
		if v.At("/sign-out") {
			v.setCookie("") // even while the store is out
		} else if v.Kind == signin.Portal {
			v.allow(pageAllowance)
		}
	}
	if isForm && v.failure == nil {
		v.readForm()
	}
	if v.failure == nil {
		route.serve(v)
	}
	switch {
	case v.failure == nil:
	case errors.Is(v.failure, signin.ErrInvalid):
		v.failure = nil
		v.redirect("/sign-in", nil)
	case v.showsFormAgain(route):
		v.Trouble, v.failure = v.explain(), nil
		if route.page(v); v.failure != nil {
			v.showFailure()
		}
	default:
		v.showFailure()
	}
}

// showsFormAgain reports whether a failure is shown on its form's own page.
func (v *visit) showsFormAgain(route route) bool {
	if route.page == nil || v.Session == nil && route.access != public || errors.Is(v.failure, errNeedsLink) {
		return false
	}
	status := v.explain().Status
	if status == http.StatusTooManyRequests {
		return route.access == public // an account's page is what its limit is there to spare
	}
	return status != http.StatusNotFound
}

func (v *visit) readForm() {
	maxBytes := int64(maxFormSize)
	if v.Kind == signin.Console && v.Session != nil {
		maxBytes = maxOperatorFormSize
	}
	_ = http.NewResponseController(v.w).SetReadDeadline(time.Now().Add(maxFormTime)) // or the server's own applies
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, maxBytes)
	if v.r.ParseForm() != nil || !utf8.ValidString(fmt.Sprint(v.r.PostForm)) {
		v.fail(invalid("The form could not be read, or is too large."))
	}
	_ = http.NewResponseController(v.w).SetReadDeadline(time.Time{})
	if v.Session != nil && v.failure == nil && !v.At("/sign-out") { // which must work from any page, however old
		v.spendForm()
	}
}

// Field returns what was typed in the form that has been sent.
func (v *visit) Field(name string) string { return strings.TrimSpace(v.r.PostForm.Get(name)) }

// Query returns a parameter of the page's URL.
func (v *visit) Query(name string) string { return strings.TrimSpace(v.r.URL.Query().Get(name)) }

// At reports whether the form that has been sent is the one with a path.
func (v *visit) At(path string) bool { return v.r.Method == http.MethodPost && v.r.URL.Path == path }

// Base returns the path of the first page, with no slash at the end.
func (v *visit) Base() string { return v.Address.EscapedPath() }

// Origin returns the scheme and the host at which the browser has found the site.
func (v *visit) Origin() string {
	switch {
	case v.Fixed:
		return v.Address.Scheme + "://" + v.Address.Host
	case v.isPlainLoopback():
		return "http://" + v.r.Host
	default:
		return "https://" + v.r.Host
	}
}

// TrialURL returns where a new key can be tried.
func (v *visit) TrialURL() string { return cmp.Or(v.APIURL, v.Origin()+"/") }

func (v *visit) isPlainLoopback() bool {
	return v.r.TLS == nil && netaddr.IsLoopback((&url.URL{Host: v.r.Host}).Hostname()) && (!v.Fixed || v.Address.Scheme == "http")
}

// call carries out an operation of the admin API, unless the visit has failed.
func call[T any](v *visit, operation string, in api.Input, values ...string) (answer T) {
	if v.failure == nil {
		answer, v.failure = api.Call[T](v.r.Context(), v.api, operation, in, values...)
	}
	return answer
}

func body(of any) api.Input { return api.Input{Body: of} }

// query takes names and values in turn, and leaves out those that are empty.
func query(pairs ...string) api.Input {
	in := api.Input{Query: url.Values{}}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			in.Query.Set(pair[0], pair[1])
		}
	}
	return in
}

// explain returns the failure as it is shown. What the store or Stripe has said is for the operator alone.
func (v *visit) explain() *problem.Problem {
	p := api.AsProblem(v.failure)
	if p.Status < http.StatusInternalServerError || v.Kind == signin.Console && v.Session != nil {
		return p
	}
	if !v.logged {
		v.logged = true
		v.Log.Warn("a page has failed", zap.String("request_id", v.api.Actor.RequestID), zap.Error(v.failure))
	}
	if v.Kind == signin.Console {
		return problem.New(p.Status, p.Code, "The store has failed, so your sign-in could not be checked. To see why, run: caddy tollgate health")
	}
	return problem.New(p.Status, p.Code, "Something has gone wrong on our side. Try again in a moment. If it goes on, tell us this ID: %s", v.api.Actor.RequestID)
}

func (v *visit) showFailure() {
	v.Trouble, v.failure = v.explain(), nil
	v.show("failure", http.StatusText(v.Trouble.Status), nil)
}

// show answers with a template, whose name starts with that of its section.
func (v *visit) show(name, heading string, data any) {
	if v.failure != nil {
		return
	}
	v.Section, _, _ = strings.Cut(name, ".")
	if v.Heading, v.Data = heading, data; v.Session != nil {
		v.FormToken = v.Session.NewForm()
	}
	status := http.StatusOK
	if v.Trouble != nil {
		status = v.Trouble.Status
	}
	var page bytes.Buffer
	if err := templates().ExecuteTemplate(&page, name, v); err != nil {
		v.Log.Error("a page could not be made", zap.Error(err))
		http.Error(v.w, "The page could not be made.", http.StatusInternalServerError)
		return
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	// Caddy's templates directive would run a key whose name has braces. No page has a script or a style in it.
	v.send(status, bytes.ReplaceAll(page.Bytes(), []byte("{"), []byte("&#123;")))
}

func (v *visit) send(status int, content []byte) {
	v.w.WriteHeader(status)
	_, _ = v.w.Write(content) // fails only if the client has left
}

// redirect goes to a page of the site.
func (v *visit) redirect(path string, query url.Values) {
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	v.leave(v.Base() + path)
}

func (v *visit) leave(location string) {
	if v.failure == nil {
		v.w.Header().Set("Location", location)
		v.w.WriteHeader(http.StatusSeeOther)
	}
}

// notices are what a page says of the form that has led to it. Its URL has only the name, so that no link can put words there.
var notices = map[string]string{
	"signed-out": "You have signed out.",
	"revoked":    "The key is revoked, and no longer works.",
	"paid":       "Thank you. Your payment shows here within a few seconds of reaching us.",
	"saved":      "The change is saved.",
	"granted":    "The credits are granted.",
	"exists":     "This account exists already, and nothing of it was changed.",
	"erased":     "The account is erased.",
	"dropped":    "The account's stored responses are dropped. Their idempotency keys stay taken.",
	"resolved":   "The operation is resolved.",
	"redriven":   "The dead letters are being sent again.",
}

// Notice returns one of those, or "".
func (v *visit) Notice() string { return notices[v.Query("done")] }

func done(notice string) url.Values { return url.Values{"done": {notice}} }
