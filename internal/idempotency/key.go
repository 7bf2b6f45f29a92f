package idempotency

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
)

// MaxKeyLength bounds an idempotency key.
const MaxKeyLength = 255

// KeyHeaders carry the key by default. They also make Go's transport think that a
// request is safe to send again.
var KeyHeaders = []string{"Idempotency-Key", "X-Idempotency-Key"}

// KeyFrom returns the idempotency key in any of the named headers, or "" if
// there is none. Its errors complete the sentence "The idempotency key ...".
func KeyFrom(h http.Header, names []string) (string, error) {
	var key string
	for _, name := range names {
		for _, value := range h[name] {
			other, err := ParseKey(value)
			if err != nil {
				return "", err
			}
			if key != "" && other != key {
				return "", errors.New("was sent twice, with different values")
			}
			key = other
		}
	}
	return key, nil
}

// ParseKey reads a key that is bare, or quoted as an RFC 9651 string.
func ParseKey(value string) (string, error) {
	if strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", errors.New("has a character that is not printable ASCII")
	}
	key := value
	if quoted, ok := strings.CutPrefix(value, `"`); ok {
		if key, ok = unquote(quoted); !ok {
			return "", errors.New("is badly quoted")
		}
	}
	switch {
	case strings.TrimSpace(key) == "":
		return "", errors.New("is empty")
	case len(key) > MaxKeyLength:
		return "", fmt.Errorf("is %d characters long", len(key))
	}
	return key, nil
}

// unquote reads what follows an opening quote.
func unquote(s string) (string, bool) {
	var key strings.Builder
	for i := 0; i < len(s); i++ {
		if s[i] == '"' {
			return key.String(), i == len(s)-1
		}
		if s[i] == '\\' {
			i++
			if i == len(s) || (s[i] != '"' && s[i] != '\\') {
				return "", false
			}
		}
		key.WriteByte(s[i])
	}
	return "", false
}
