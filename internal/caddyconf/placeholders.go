package caddyconf

import (
	"fmt"
	"regexp"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-tollgate/tollgate/internal/exchange"
)

// PlaceholderPrefix starts each of our placeholders.
const PlaceholderPrefix = "http.tollgate."

var ourPlaceholder = regexp.MustCompile(`\{` + regexp.QuoteMeta(PlaceholderPrefix) + `([^}]*)}`)

// CheckPlaceholders refuses a misspelt placeholder of ours, which would always be empty.
func CheckPlaceholders(template string) error {
	for _, match := range ourPlaceholder.FindAllStringSubmatch(template, -1) {
		if !exchange.IsField(match[1]) {
			return fmt.Errorf("there is no placeholder %s", match[0])
		}
	}
	return nil
}

// Expand replaces the placeholders in text that tells callers apart. It returns "" if
// all are empty, when the text around them would be the same for everyone.
func Expand(repl *caddy.Replacer, template string) string {
	filled := false
	value, _ := repl.ReplaceFunc(template, func(_ string, v any) (any, error) { // fails only if this does
		filled = filled || caddy.ToString(v) != ""
		return v, nil
	})
	if !filled {
		return ""
	}
	return value
}
