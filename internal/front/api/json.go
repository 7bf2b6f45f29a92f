package api

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

const (
	maxBodySize = 1 << 20

	defaultPageSize = 100
	// MaxPageSize bounds the limit parameter of a list.
	MaxPageSize = 1000
)

// decode reads a request's body, which must be one JSON object with only the
// fields of T. No body is an empty object.
func decode[T any](r *http.Request) (v T, err error) {
	body, err := io.ReadAll(r.Body)
	switch {
	case errors.As(err, new(*http.MaxBytesError)):
		return v, problem.TooLarge(maxBodySize)
	case err != nil:
		return v, invalid("the body did not arrive whole")
	case !utf8.Valid(body):
		// The decoder would replace the bad bytes, and make two IDs one.
		return v, invalid("the body is not UTF-8")
	case len(bytes.TrimSpace(body)) == 0:
		return v, nil
	}
	if err := unmarshalStrictly(body, &v); err != nil {
		return v, invalid("%s", describeJSONError(err))
	}
	return v, nil
}

func unmarshalStrictly(data []byte, v any) error {
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	if err := dec.Decode(v); err != nil {
		return err
	}
	if _, err := dec.Token(); !errors.Is(err, io.EOF) {
		return errors.New("the body goes on after its JSON object")
	}
	return nil
}

func describeJSONError(err error) string {
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if e.Field == "" {
			return "the body must be a JSON object, not " + e.Value
		}
		return fmt.Sprintf("%s cannot be the JSON %s given", e.Field, e.Value)
	}
	if e, ok := errors.AsType[*time.ParseError](err); ok {
		return fmt.Sprintf("%q is not an RFC 3339 time, such as 2030-01-31T00:00:00Z", e.Value)
	}
	if errors.As(err, new(*json.SyntaxError)) || errors.Is(err, io.ErrUnexpectedEOF) {
		return "the body is not valid JSON: " + err.Error()
	}
	return strings.TrimPrefix(err.Error(), "json: ")
}

// Nullable is a field of a change that can be left out, or cleared with null.
type Nullable[T any] struct {
	Set   bool
	Value T
}

// UnmarshalJSON implements json.Unmarshaler.
func (n *Nullable[T]) UnmarshalJSON(data []byte) error {
	n.Set = true
	return unmarshalStrictly(data, &n.Value)
}

// MarshalJSON implements json.Marshaler.
func (n Nullable[T]) MarshalJSON() ([]byte, error) { return json.Marshal(n.Value) }

// IsZero serves the omitzero tag.
func (n Nullable[T]) IsZero() bool { return !n.Set }

// given returns nil for a field that was left out.
func (n Nullable[T]) given() *T {
	if !n.Set {
		return nil
	}
	return &n.Value
}

// assign sets dst if the change has a value for it.
func assign[T any](dst, change *T) {
	if change != nil {
		*dst = *change
	}
}

// timeOrNull returns nil for the zero time.
func timeOrNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC())
}

// storedTime checks a time from a request. The zero time stands for none, so it
// must not pass for "long ago".
func storedTime(name string, t *time.Time) (time.Time, error) {
	if t == nil {
		return time.Time{}, nil
	}
	if year := t.UTC().Year(); year < 1970 || year > 9999 {
		return time.Time{}, fmt.Errorf("%s must be from the year 1970 to 9999", name)
	}
	return t.UTC(), nil
}

// Duration is written as Caddy's are: text such as "1m" or "7d", or nanoseconds.
type Duration time.Duration

var days = regexp.MustCompile(`[0-9.]+d`)

// ParseDuration reads the text form of a Duration.
func ParseDuration(text string) (Duration, error) {
	d, err := time.ParseDuration(days.ReplaceAllStringFunc(text, func(count string) string {
		n, err := strconv.ParseFloat(strings.TrimSuffix(count, "d"), 64)
		if err != nil {
			return count
		}
		return strconv.FormatFloat(24*n, 'f', -1, 64) + "h"
	}))
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 30s, 5m or 7d", text)
	}
	return Duration(d), nil
}

func (d Duration) String() string {
	text := time.Duration(d).String()
	for _, zeros := range []string{"m0s", "h0m"} {
		if strings.HasSuffix(text, zeros) {
			text = text[:len(text)-2]
		}
	}
	return text
}

// MarshalJSON implements json.Marshaler.
func (d Duration) MarshalJSON() ([]byte, error) { return json.Marshal(d.String()) }

// UnmarshalJSON implements json.Unmarshaler.
func (d *Duration) UnmarshalJSON(data []byte) (err error) {
	var text string
	if json.Unmarshal(data, &text) != nil {
		text = string(data) + "ns"
	}
	*d, err = ParseDuration(text)
	return err
}

// Page is one part of a list. Next is empty on the last.
type Page[T any] struct {
	Items []T    `json:"items"`
	Next  string `json:"next"`
}

func newPage[S, T any](items []S, next string, view func(S) T) Page[T] {
	return Page[T]{mapped(items, view), base64.RawURLEncoding.EncodeToString([]byte(next))}
}

// mapped returns what f makes of each item. It is never nil, which JSON would show as null.
func mapped[S, T any](items []S, f func(S) T) []T {
	results := make([]T, len(items))
	for i, item := range items {
		results[i] = f(item)
	}
	return results
}

// pageOf returns the part of a list that a request asks for.
func pageOf(r *http.Request) (cursor string, n int, err error) {
	query := r.URL.Query()
	raw, err := base64.RawURLEncoding.DecodeString(query.Get("cursor"))
	if err != nil {
		return "", 0, errBadCursor
	}
	n = defaultPageSize
	if query.Has("limit") {
		if n, err = strconv.Atoi(query.Get("limit")); err != nil || n < 1 || n > MaxPageSize {
			return "", 0, invalid("limit must be from 1 to %d", MaxPageSize)
		}
	}
	return string(raw), n, nil
}

// pageBy sorts items that are all at hand by their places, and returns the n that come after a cursor.
// Of two in one place, it keeps the later.
func pageBy[T any](items []T, place func(T) string, cursor string, n int) (page []T, next string) {
	byPlace := make(map[string]T)
	for _, item := range items {
		if at := place(item); at > cursor {
			byPlace[at] = item
		}
	}
	places := slices.Sorted(maps.Keys(byPlace))
	if len(places) > n {
		places, next = places[:n], places[n-1]
	}
	return mapped(places, func(at string) T { return byPlace[at] }), next
}

// latestFirst returns a place for a time. The zero time comes last.
func latestFirst(t time.Time) string {
	return fmt.Sprintf("%016x", math.MaxInt64-max(t.UnixMilli(), 0))
}

// idParameter returns a query parameter that is an ID, or "" if it is left out.
func idParameter(r *http.Request, name string) (string, error) {
	query := r.URL.Query()
	if !query.Has(name) {
		return "", nil
	}
	return query.Get(name), check(valid.ID(name, query.Get(name)))
}

func boolParameter(r *http.Request, name string) (bool, error) {
	query := r.URL.Query()
	b, err := strconv.ParseBool(query.Get(name))
	if err != nil && query.Has(name) {
		return false, invalid("%s must be true or false", name)
	}
	return b, nil
}

var errBadCursor = invalid("cursor must be the next of an earlier page")
