package pages

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

var (
	errNotFound  = &ops.Error{Code: ops.NotFound, Message: "There is no such page."}
	errCrossSite = &ops.Error{
		Code:    ops.Forbidden,
		Message: "This form was sent from another site, so nothing was done.",
	}
)

// visit is one request to a site. The templates are given the visit, and use what it exports.
type visit struct {
	*Site
	w   http.ResponseWriter
	r   *http.Request
	ops *ops.Service
	// Actor is a stranger, and signIn is nil, until someone has signed in.
	Actor  ops.Actor
	signIn *ops.SignIn

	// failure is the route's first error. Once there is a failure, calls do nothing,
	// and nothing is shown or redirected to.
	failure error
	// FormError is why a form has failed, when the form's page is shown again.
	FormError *problem.Problem
	// Loading has the page load itself again, since a part of the page is not ready.
	Loading bool

	Heading, Section, FormToken string
	Data                        any
}

func (v *visit) fail(err error) { v.failure = cmp.Or(v.failure, err) }

// call carries out an operation as the visitor, unless the visit has failed.
func call[I, O any](v *visit, operation func(context.Context, ops.Actor, I) (O, error), input I) (output O) {
	if v.failure == nil {
		output, v.failure = operation(v.r.Context(), v.Actor, input)
	}
	return output
}

func (v *visit) follow(route route) {
	v.fail(v.admit(route))
	if v.failure == nil && v.r.Method == http.MethodPost {
		v.fail(v.readForm())
	}
	if v.failure == nil {
		route.serve(v)
	}
	switch {
	case errors.Is(v.failure, signin.ErrInvalid):
		v.failure = nil
		v.redirect("/sign-in", nil)
	case v.failure != nil && v.showsFormAgain(route):
		v.explainFailure()
		route.from.show(v)
	case v.failure == nil && route.notice != "":
		query := v.r.URL.Query()
		query.Set("done", route.notice)
		v.redirect(route.from.path, query)
	}
	if v.failure != nil {
		v.showFailure()
	}
}

// showsFormAgain reports whether a failure is shown on its form's own page.
func (v *visit) showsFormAgain(route route) bool {
	if route.from == nil || v.Actor.Access < route.access {
		return false
	}
	status := api.AsProblem(v.failure).Status
	if status == http.StatusTooManyRequests {
		return route.access == ops.Stranger // an account's limit is there to spare the store its pages
	}
	return status != http.StatusNotFound
}

// Query returns a parameter of the page's URL.
func (v *visit) Query(name string) string { return strings.TrimSpace(v.r.URL.Query().Get(name)) }

// filter returns a parameter of the page's URL, or nil if it is empty.
func (v *visit) filter(name string) *string {
	if v.Query(name) == "" {
		return nil
	}
	return new(v.Query(name))
}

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
	host := (&url.URL{Host: v.r.Host}).Hostname()
	return v.r.TLS == nil && netaddr.IsLoopback(host) && (!v.Fixed || v.Address.Scheme == "http")
}

// explainFailure turns the failure into the FormError that a page shows. What the
// store or Stripe has said is for the operator alone, and goes to the log.
func (v *visit) explainFailure() {
	p := *api.AsProblem(v.failure)
	if refusal, ok := errors.AsType[*ops.Error](v.failure); ok && refusal.RetryAfter > 0 {
		v.w.Header().Set("Retry-After", strconv.FormatInt(problem.Seconds(refusal.RetryAfter), 10))
	}
	switch {
	case v.Actor.Access == ops.Operator:
	case p.Status == http.StatusNotFound:
		p.Message = errNotFound.Message
	case p.Status >= http.StatusInternalServerError:
		v.Log.Warn("a page has failed", zap.String("request_id", v.Actor.RequestID), zap.Error(v.failure))
		p.Message = "Something has gone wrong on our side. Try again in a moment. If it goes on, tell us this ID: " +
			v.Actor.RequestID
		if v.Kind == signin.Console {
			p.Message = "The store has failed, so your sign-in could not be checked. " +
				"To see why, run: caddy tollgate health"
		}
	}
	v.FormError, v.failure = &p, nil
}

func (v *visit) showFailure() {
	v.explainFailure()
	v.show("failure", http.StatusText(v.FormError.Status), nil)
}

// show answers with a template, whose name starts with the name of its section.
func (v *visit) show(name, heading string, data any) {
	if v.failure != nil {
		return
	}
	v.Section, _, _ = strings.Cut(name, ".")
	v.Heading, v.Data = heading, data
	if v.signIn != nil {
		v.FormToken = v.signIn.NewFormToken()
	}
	status := http.StatusOK
	if v.FormError != nil {
		status = v.FormError.Status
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

// notices are what a page says of the form that has led to it.
// The URL has only a notice's name, so that no link can put words there.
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

// Notice returns the notice that the URL names, or "".
func (v *visit) Notice() string { return notices[v.Query("done")] }

func done(notice string) url.Values { return url.Values{"done": {notice}} }
