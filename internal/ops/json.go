package ops

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
)

// DecodeJSON reads one JSON object, which may have only the fields of v. Its error is for the sender to read.
func DecodeJSON(data []byte, v any) error {
	err := unmarshalStrictly(data, v)
	wrongType, isWrongType := errors.AsType[*json.UnmarshalTypeError](err)
	badTime, isBadTime := errors.AsType[*time.ParseError](err)
	switch {
	case err == nil:
		return nil
	case isWrongType && wrongType.Field == "":
		return errors.New("the body must be a JSON object, not " + wrongType.Value)
	case isWrongType:
		return fmt.Errorf("%s cannot be the JSON %s given", wrongType.Field, wrongType.Value)
	case isBadTime:
		return fmt.Errorf("%q is not an RFC 3339 time, such as 2030-01-31T00:00:00Z", badTime.Value)
	case errors.As(err, new(*json.SyntaxError)), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the body is not valid JSON: %w", err)
	default:
		return errors.New(strings.TrimPrefix(err.Error(), "json: "))
	}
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

// Nullable is a field of a change that can be left out, or cleared with null.
type Nullable[T any] struct {
	Set   bool
	Value T
}

// Given returns a Nullable that is not left out.
func Given[T any](value T) Nullable[T] { return Nullable[T]{Set: true, Value: value} }

// UnmarshalJSON implements json.Unmarshaler.
func (n *Nullable[T]) UnmarshalJSON(data []byte) error {
	n.Set = true
	return unmarshalStrictly(data, &n.Value)
}

// MarshalJSON implements json.Marshaler.
func (n Nullable[T]) MarshalJSON() ([]byte, error) { return json.Marshal(n.Value) }

// IsZero serves the omitzero tag.
func (n Nullable[T]) IsZero() bool { return !n.Set }

// pointer returns nil for a field that was left out.
func (n Nullable[T]) pointer() *T {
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

// valueOf returns the zero value for a field that was left out.
func valueOf[T any](field *T) (value T) {
	assign(&value, field)
	return value
}

// timeOrNull returns nil for the zero time.
func timeOrNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC())
}

// storedTime checks a time from an input. The zero time stands for none, so it
// must not pass for "long ago".
func storedTime(name string, t *time.Time) (time.Time, error) {
	if t == nil {
		return time.Time{}, nil
	}
	if year := t.UTC().Year(); year < 1970 || year > 9999 {
		return time.Time{}, fmt.Errorf("%s must be from the year 1970 to 9999", name)
	}
	if _, err := t.MarshalJSON(); err != nil { // so that the audit could not record it
		return time.Time{}, fmt.Errorf("%s must have a time zone that is less than 24 hours from UTC", name)
	}
	return t.UTC(), nil
}

// Deleted is the answer to the deletion of something that leaves nothing to show.
type Deleted struct {
	ID      string `json:"id"`
	Deleted bool   `json:"deleted"`
}

func deleted(id string) Deleted { return Deleted{ID: id, Deleted: true} }
