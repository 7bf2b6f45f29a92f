package exchange

import (
	"net/http"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// fields are what the config is told of a request, by name, and the upstream, of those
// that have a header.
var fields = [...]struct {
	header, name string
	value        func(*Exchange) string
}{
	{"Tollgate-Account", "account", (*Exchange).Account},
	{"Tollgate-Key-Id", "key_id", func(x *Exchange) string { return x.Caller.KeyID }},
	{"Tollgate-Type", "type", func(x *Exchange) string { return string(x.Caller.Type) }},
	{"Tollgate-Environment", "environment", func(x *Exchange) string { return string(x.Caller.Environment) }},
	{"Tollgate-Scopes", "scopes", func(x *Exchange) string { return strings.Join(x.Caller.Scopes, " ") }},
	{"Tollgate-Plan", "plan", func(x *Exchange) string { return x.Plan.Name }},
	{"Tollgate-Subject", "subject", func(x *Exchange) string { return x.Caller.Subject }},
	{"Tollgate-Session-Id", "session_id", func(x *Exchange) string { return x.Caller.SessionID }},
	{"Tollgate-Role", "role", func(x *Exchange) string { return strings.Join(x.Caller.Roles, " ") }},
	{"", "request_id", func(x *Exchange) string { return x.ID }},
	{"", "error.code", func(x *Exchange) string { return x.lastRefusal().Code }},
	{"", "error.message", func(x *Exchange) string { return x.lastRefusal().Message }},
	{"", "error.dashboard_url", func(x *Exchange) string { return x.lastRefusal().DashboardURL }},
}

// Field returns the value of a placeholder, by the last part of its name.
func (x *Exchange) Field(name string) (value string, ok bool) {
	if name, isMetadata := strings.CutPrefix(name, "meta."); isMetadata {
		return x.Caller.Metadata()[account.FoldMetadataName(name)], account.IsMetadataName(name)
	}
	for _, field := range &fields {
		if field.name == name {
			return field.value(x), true
		}
	}
	return "", false
}

// IsField reports whether Field knows a name.
func IsField(name string) bool {
	_, ok := (&Exchange{Plan: new(plan.Plan)}).Field(name)
	return ok
}

// Account returns the ID of the caller's account, or "" for an anonymous caller.
func (x *Exchange) Account() string {
	if !x.Caller.Known() {
		return ""
	}
	return x.Caller.Account.ID
}

func (x *Exchange) lastRefusal() problem.Problem {
	if x.refusal == nil {
		return problem.Problem{}
	}
	return *x.refusal
}

func (x *Exchange) setIdentityHeaders(h http.Header) {
	for _, field := range &fields {
		if field.header == "" {
			continue
		}
		if value := field.value(x); value != "" {
			h[field.header] = x.values.of(value)
		}
	}
	for name, value := range x.Caller.Metadata() {
		if value != "" {
			h.Set("Tollgate-Meta-"+name, value)
		}
	}
}
