package auth

import (
	"fmt"
	"slices"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestScopeGrantsItselfAndWhatIsUnderIt(t *testing.T) {
	for _, tc := range []struct {
		have, want string
		of         Type
		granted    bool
	}{
		{"*", "payments:write", Secret, true},
		{"payments", "payments", Secret, true},
		{"payments", "payments:read:own", Secret, true},
		{"payments", "payments_admin", Secret, false},
		{"payments:read", "payments", Secret, false},
		{"payments:read", "payments:write", Secret, false},
		{"payments", "*", Secret, false},
		{"email", "email:send", Secret, true},
		{"email", "email:send", JWT, false},
		{"email", "email", JWT, true},
		{"payments", "payments:read", JWT, true},
	} {
		what := fmt.Sprintf("%s of a %s grants %s", tc.have, tc.of, tc.want)
		rig.Equal(t, what, Scopes{"other", tc.have}.Include(tc.want, tc.of), tc.granted)
	}
}

func TestRefusalNamesAllThatACallerLacks(t *testing.T) {
	caller := &Caller{
		Account: new(account.Account), Type: Secret, Environment: Sandbox,
		Scopes: Scopes{"read"}, Roles: []string{"clerk"},
	}
	for _, tc := range []struct {
		needs Requirement
		// lacks is empty for a caller who passes. scope is what the challenge lists.
		lacks, scope string
	}{
		{Requirement{}, "", ""},
		{Requirement{Scopes{"read:own"}, []string{"admin", "clerk"}, []Type{JWT, Secret}, Sandbox}, "", ""},
		{Requirement{Scopes: Scopes{"read", "write"}}, "the scope write", "read write"},
		{Requirement{Scopes: Scopes{"read"}, Roles: []string{"admin", "owner"}}, "the role admin or owner", ""},
		{Requirement{Types: []Type{JWT}, Environment: Live}, "a credential of type jwt and a live credential", ""},
	} {
		refusal := tc.needs.Check(caller)
		rig.Equal(t, fmt.Sprint(tc.needs, " is met"), refusal == nil, tc.lacks == "")
		if refusal != nil {
			rig.Equal(t, "the message", refusal.Message, problem.Forbidden(tc.lacks).Message)
			rig.Equal(t, "the scope", refusal.Scope, tc.scope)
		}
	}
	rig.Equal(t, "a stranger", Requirement{}.Check(new(Caller)), problem.CredentialsMissing)
}

func TestRequirementThatNobodyCouldMeetIsRefused(t *testing.T) {
	for want, needs := range map[string]Requirement{
		`scope "a b"`:             {Scopes: Scopes{"a b"}},
		"at most 100 scopes":      {Scopes: slices.Repeat(Scopes{"a"}, MaxScopes+1)},
		`role "a,b"`:              {Roles: []string{"a,b"}},
		`not "anonymous"`:         {Types: []Type{Anonymous}},
		"must be live or sandbox": {Environment: "staging"},
	} {
		rig.Fails(t, needs.Validate(), want)
	}
}
