// Package token reads who a person is from a JWT, or from another application's session.
package token

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// claims is a JSON object.
type claims map[string]json.RawMessage

// find returns a member by its name, or by a path with dots. A name may itself have
// dots, as Auth0's namespaced claims and Keycloak's client IDs do.
func (c claims) find(path string) json.RawMessage {
	if value, ok := c[path]; ok && path != "" {
		return value
	}
	for i, char := range path {
		var inner claims
		if char == '.' && json.Unmarshal(c[path[:i]], &inner) == nil {
			if value := inner.find(path[i+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

// id returns a member that is a string or a number, or else "".
func (c claims) id(path string) string {
	var text string
	var number json.Number
	if value := c.find(path); json.Unmarshal(value, &text) != nil && json.Unmarshal(value, &number) == nil {
		return number.String()
	}
	return text
}

// includes reports whether a member is a string, or an array with it.
func (c claims) includes(path, want string) bool {
	var several []string
	return c.id(path) == want || json.Unmarshal(c.find(path), &several) == nil && slices.Contains(several, want)
}

// words returns a member that is a string, cut up by split, or an array of strings.
// It drops any word that could be read as two further on.
func (c claims) words(path string, split func(string) []string) (words []string) {
	var text string
	if value := c.find(path); json.Unmarshal(value, &text) == nil {
		words = split(text)
	} else {
		_ = json.Unmarshal(value, &words) // what is not a string is left empty
	}
	return slices.DeleteFunc(words, func(word string) bool { return auth.ValidateRole(word) != nil })
}

func (c claims) scopes(path string) auth.Scopes {
	return c.words(path, func(text string) []string { return strings.Split(text, " ") })
}

func (c claims) roles(path string) []string {
	return c.words(path, func(text string) []string { return []string{text} })
}
