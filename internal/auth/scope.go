package auth

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// MaxScopes bounds the scopes of one credential.
const MaxScopes = 100

// Scopes are what a credential may do.
type Scopes []string

// Validate reports why the scopes cannot be granted.
func (s Scopes) Validate() error {
	if len(s) > MaxScopes {
		return fmt.Errorf("at most %d scopes can be granted, not %d", MaxScopes, len(s))
	}
	for _, scope := range s {
		if err := validateWord("scope", scope); err != nil {
			return err
		}
	}
	return nil
}

// openIDScopes ask an identity provider for facts about a person, and any user can consent to them.
var openIDScopes = []string{"openid", "profile", "email", "address", "phone", "offline_access"}

// Include reports whether the scopes of a type of credential grant want. "*" grants every
// scope, and "payments" grants "payments:read". In a JWT, OpenID's scopes grant only themselves.
func (s Scopes) Include(want string, of Type) bool {
	return slices.ContainsFunc(s, func(have string) bool {
		if have == "*" || have == want {
			return true
		}
		if of == JWT && slices.Contains(openIDScopes, have) {
			return false
		}
		rest, ok := strings.CutPrefix(want, have)
		return ok && strings.HasPrefix(rest, ":")
	})
}

// ValidateRole reports why role cannot be granted.
func ValidateRole(role string) error { return validateWord("role", role) }

// validateWord checks one item of a list that is sent upstream in a header,
// where a separator inside it would read as a second grant.
func validateWord(what, word string) error {
	if err := valid.ID(what, word); err != nil {
		return err
	}
	if strings.ContainsFunc(word, func(r rune) bool { return r <= ' ' || r > '~' || r == ',' }) {
		return fmt.Errorf("%s %q must be ASCII with no space or comma", what, word)
	}
	return nil
}

// DefaultScopes holds, by type, the scopes of a key that is made with none.
type DefaultScopes map[Type]Scopes

// For returns the default scopes of a type of key.
func (d DefaultScopes) For(t Type) Scopes {
	if scopes, ok := d[t]; ok {
		return scopes
	}
	if t == Secret {
		return Scopes{"*"}
	}
	return nil
}
