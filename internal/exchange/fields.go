package exchange

import (
	"net/http"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// fields are the facts about a request that the config reads as placeholders, by name. The upstream is sent
// each field that has a header.
var fields = []struct {
	name, header string
	value        func(*Exchange) string
}{
	{
		name: "account", header: "Tollgate-Account",
		value: (*Exchange).Account,
	},
	{
		name: "key_id", header: "Tollgate-Key-Id",
		value: func(x *Exchange) string { return x.Caller.KeyID },
	},
	{
		name: "type", header: "Tollgate-Type",
		value: func(x *Exchange) string { return string(x.Caller.Type) },
	},
	{
		name: "environment", header: "Tollgate-Environment",
		value: func(x *Exchange) string { return string(x.Caller.Environment) },
	},
	{
		name: "scopes", header: "Tollgate-Scopes",
		value: func(x *Exchange) string { return strings.Join(x.Caller.Scopes, " ") },
	},
	{
		name: "plan", header: "Tollgate-Plan",
		value: func(x *Exchange) string { return x.Plan.Name },
	},
	{
		name: "features", header: "Tollgate-Features",
		value: func(x *Exchange) string { return strings.Join(x.Plan.Features, " ") },
	},
	{
		name: "subject", header: "Tollgate-Subject",
		value: func(x *Exchange) string { return x.Caller.Subject },
	},
	{
		name: "session_id", header: "Tollgate-Session-Id",
		value: func(x *Exchange) string { return x.Caller.SessionID },
	},
	{
		name: "role", header: "Tollgate-Role",
		value: func(x *Exchange) string { return strings.Join(x.Caller.Roles, " ") },
	},
	{name: "request_id", value: func(x *Exchange) string { return x.ID }},
	{name: "error.code", value: func(x *Exchange) string { return x.lastRefusal().Code }},
	{name: "error.message", value: func(x *Exchange) string { return x.lastRefusal().Message }},
	{name: "error.dashboard_url", value: func(x *Exchange) string { return x.lastRefusal().DashboardURL }},
}

// Field returns the value of a placeholder, by the last part of its name.
func (x *Exchange) Field(name string) (value string, ok bool) {
	if name, isMetadata := strings.CutPrefix(name, "meta."); isMetadata {
		return x.Caller.Metadata()[account.FoldMetadataName(name)], account.IsMetadataName(name)
	}
	for _, field := range fields {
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
	values := make([]string, len(fields)) // one allocation for all, as in http.Header.Clone
	for i, field := range fields {
		if field.header == "" {
			continue
		}
		values[i] = field.value(x)
		if values[i] != "" {
			h[field.header] = values[i : i+1 : i+1]
		}
	}
	for name, value := range x.Caller.Metadata() {
		if value != "" {
			h.Set("Tollgate-Meta-"+name, value)
		}
	}
}
