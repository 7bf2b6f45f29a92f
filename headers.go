package tollgate

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"
)

// identityFields are what the upstream and the config are told of a caller.
var identityFields = [...]struct {
	header, placeholder string
	value               func(*request) string
}{
	{"Tollgate-Account", "account", (*request).account},
	{"Tollgate-Key-Id", "key_id", func(req *request) string { return req.caller.KeyID }},
	{"Tollgate-Type", "type", func(req *request) string { return string(req.caller.Type) }},
	{"Tollgate-Environment", "environment", func(req *request) string { return string(req.caller.Environment) }},
	{"Tollgate-Scopes", "scopes", func(req *request) string { return strings.Join(req.caller.Scopes, " ") }},
	{"Tollgate-Plan", "plan", func(req *request) string { return req.plan.Name }},
	{"Tollgate-Subject", "subject", func(req *request) string { return req.caller.Subject }},
	{"Tollgate-Session-Id", "session_id", func(req *request) string { return req.caller.SessionID }},
	{"Tollgate-Role", "role", func(req *request) string { return strings.Join(req.caller.Roles, " ") }},
}

// account returns the ID of the caller's account, or "" for an anonymous caller.
func (req *request) account() string {
	if !req.caller.Known() {
		return ""
	}
	return req.caller.Account.ID
}

func (req *request) setIdentityHeaders(h http.Header) {
	for _, field := range identityFields {
		if value := field.value(req); value != "" {
			h[field.header] = req.values.of(value)
		}
	}
}

// headerValues spares the usual request an allocation for each header that we set. They
// are not shared between requests, because Caddy edits headers in place.
type headerValues struct {
	room [9]string
	used int
}

func (v *headerValues) of(value string) []string {
	if v.used == len(v.room) {
		return []string{value}
	}
	v.room[v.used] = value
	v.used++
	return v.room[v.used-1 : v.used : v.used]
}

// isOurs reports whether an upstream could read name as a Tollgate-* header. CGI
// and its heirs do not tell a hyphen from an underscore or a dot.
func isOurs(name string) bool {
	const prefix = "tollgate"
	return len(name) > len(prefix) && strings.IndexByte("-_.", name[len(prefix)]) >= 0 && strings.EqualFold(name[:len(prefix)], prefix)
}

func deleteOurs(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return isOurs(name) })
}

// removeForgeries undoes each way in which a client could set or remove a header of ours.
func removeForgeries(r *http.Request) {
	deleteOurs(r.Header)
	if r.Trailer != nil && r.Body != nil {
		deleteOurs(r.Trailer)
		r.Body = trailerFilter{r.Body, r.Trailer}
	}
	// The proxy drops every header that Connection names.
	removeFromList(r.Header, "Connection", func(name string) bool { return isOurs(name) || strings.EqualFold(name, requestIDHeader) })
}

// removeFromList removes names from a header that lists them, and the header if none is left.
func removeFromList(h http.Header, header string, unwanted func(name string) bool) {
	for i, list := range h[header] {
		if strings.Contains(list, ",") || unwanted(list) {
			names := slices.DeleteFunc(strings.Split(list, ","), func(name string) bool { return unwanted(strings.TrimSpace(name)) })
			h[header][i] = strings.Join(names, ",")
		}
	}
	if len(h[header]) == 1 && h[header][0] == "" {
		delete(h, header)
	}
}

// trailerFilter removes forged trailers, which arrive at the end of the body.
type trailerFilter struct {
	io.ReadCloser
	trailer http.Header
}

func (f trailerFilter) Read(p []byte) (int, error) {
	n, err := f.ReadCloser.Read(p)
	if err != nil {
		deleteOurs(f.trailer)
	}
	return n, err
}

// responseWriter keeps one value in each response header that we set. The proxy
// adds the upstream's to ours, and many upstreams echo X-Request-Id.
type responseWriter struct {
	caddyhttp.ResponseWriterWrapper
	req *request
}

func (w *responseWriter) WriteHeader(status int) {
	h := w.Header()
	for _, name := range w.req.ownHeaders() {
		if values := h[name]; len(values) > 1 {
			h[name] = values[:1]
		}
	}
	w.ResponseWriter.WriteHeader(status)
}

var ownHeaders = []string{requestIDHeader, limitHeader, remainingHeader, resetHeader}

// ownHeaders returns the names of the response headers that we set for this request alone.
func (req *request) ownHeaders() []string {
	if req.limits.shown {
		return ownHeaders
	}
	return ownHeaders[:1]
}

// headerName checks the name of a request header that the config has us read.
func headerName(name string) (string, error) {
	if isOurs(name) {
		return "", fmt.Errorf("%s cannot be read: no client can set a Tollgate-* header", name)
	}
	return anyHeaderName(name)
}

func anyHeaderName(name string) (string, error) {
	if !httpguts.ValidHeaderFieldName(name) {
		return "", fmt.Errorf("%q is not the name of a header", name)
	}
	return http.CanonicalHeaderKey(name), nil
}
