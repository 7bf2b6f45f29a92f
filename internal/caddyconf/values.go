package caddyconf

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"golang.org/x/net/http/httpguts"

	"github.com/caddy-tollgate/tollgate/internal/exchange"
)

// ListOr returns the value of a List option, or its default.
func ListOr(list []string, fallback ...string) []string {
	if len(list) == 0 {
		return fallback
	}
	return list
}

// DurationOr returns the value of a DurationOrZero option, or its default.
func DurationOr(d *caddy.Duration, fallback time.Duration) time.Duration {
	if d == nil {
		return fallback
	}
	return time.Duration(*d)
}

// NotNegative checks a duration that has no upper bound.
func NotNegative(name string, d time.Duration) error {
	if d < 0 {
		return fmt.Errorf("%s is negative", name)
	}
	return nil
}

// Between checks that a value lies within bounds.
func Between[T ~int64](name string, v, least, most T) error {
	if v < least || v > most {
		return fmt.Errorf("%s must be from %v to %v, not %v", name, least, most, v)
	}
	return nil
}

// OneOf checks an option that may be left out, or else be one of a few words.
func OneOf(name, value string, choices ...string) error {
	if value != "" && !slices.Contains(choices, value) {
		return fmt.Errorf("%s must be one of %s, not %q", name, strings.Join(choices, ", "), value)
	}
	return nil
}

// OneOfOrPlaceholder is OneOf for an option that may also be text with a placeholder.
func OneOfOrPlaceholder(name, value string, choices ...string) (isPlaceholder bool, err error) {
	if _, rest, ok := strings.Cut(value, "{"); ok && strings.Contains(rest, "}") {
		return true, CheckPlaceholders(value)
	}
	return false, OneOf(name, value, append(choices, "a {placeholder}")...)
}

// Lease checks the lease option of a claim or a hold.
func Lease(d time.Duration) error { return Between("lease", d, 100*time.Millisecond, time.Hour) }

// Paths checks the patterns of a path matcher.
func Paths(paths []string) error {
	for _, path := range paths {
		if path == "" || strings.IndexByte("/*{", path[0]) < 0 {
			return fmt.Errorf("the path %q can never match: start it with / or *", path)
		}
	}
	return nil
}

// Method checks the name of a method. A misspelt name would leave the real method
// unprotected, unnoticed.
func Method(name string) (string, error) {
	name = strings.ToUpper(name)
	return name, OneOf("a method", name, "POST", "PUT", "PATCH", "DELETE", "GET", "HEAD", "OPTIONS")
}

// RequestHeader checks the name of a header that the config has us read from a client.
func RequestHeader(name string) (string, error) {
	if exchange.IsOurHeader(name) {
		return "", fmt.Errorf("%s cannot be read: no client can set a Tollgate-* header", name)
	}
	return Header(name)
}

// Header checks the name of a header, and returns its canonical form.
func Header(name string) (string, error) {
	if !httpguts.ValidHeaderFieldName(name) {
		return "", fmt.Errorf("%q is not the name of a header", name)
	}
	return http.CanonicalHeaderKey(name), nil
}

// Token checks a word that clients are to send in a header.
func Token(word string) error {
	if !httpguts.ValidHeaderFieldName(word) {
		return fmt.Errorf("%q may have only letters, digits and signs such as . _ and -", word)
	}
	return nil
}

// Each converts every value of a list, and stops at the first that is wrong.
func Each[T any](values []string, convert func(string) (T, error)) (converted []T, err error) {
	for _, value := range values {
		v, err := convert(value)
		if err != nil {
			return nil, err
		}
		converted = append(converted, v)
	}
	return converted, nil
}

// Prefix checks the path under which a handler serves.
func Prefix(prefix string) error {
	if prefix != "" && prefix[0] != '/' || strings.Contains(prefix, "*") {
		return errors.New("the prefix must be a path with no wildcard")
	}
	return nil
}
