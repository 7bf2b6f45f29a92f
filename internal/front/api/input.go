package api

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const maxBodySize = 1 << 20

// The parts of a request. Each is also the tag that puts a field of an input there. The tag's value is
// a parameter's name, or the body's format: "json", "optional json" or "jsonl".
const (
	InPath  = "path"
	InQuery = "query"
	InBody  = "body"
)

// FieldsIn returns the fields of an operation's input that are in one part of a request.
func FieldsIn(part string, input reflect.Type) (fields []reflect.StructField) {
	for _, field := range reflect.VisibleFields(input) {
		if field.Tag.Get(part) != "" {
			fields = append(fields, field)
		}
	}
	return fields
}

// readInput returns the input that a request gives its route.
func readInput(w http.ResponseWriter, r *http.Request, route *ops.Route) (any, error) {
	input := reflect.New(route.Input).Elem()
	for _, field := range FieldsIn(InPath, route.Input) {
		input.FieldByIndex(field.Index).SetString(unescapeSegment(r.PathValue(field.Tag.Get(InPath))))
	}
	var bodyErr error
	for _, field := range FieldsIn(InBody, route.Input) {
		if route.Upload != nil {
			r.Body = steadyBody{http.MaxBytesReader(w, r.Body, route.Upload.MaxBytes), http.NewResponseController(w)}
			input.FieldByIndex(field.Index).Set(reflect.ValueOf(r.Body))
		} else {
			body := http.MaxBytesReader(w, r.Body, maxBodySize)
			bodyErr = readJSON(body, input.FieldByIndex(field.Index).Addr().Interface())
		}
	}
	if err := readQuery(r.URL.RawQuery, input); err != nil {
		return nil, err
	}
	return input.Interface(), bodyErr
}

// readJSON takes no body for an empty object.
func readJSON(body io.Reader, into any) error {
	data, err := io.ReadAll(body)
	switch {
	case errors.As(err, new(*http.MaxBytesError)):
		return problem.TooLarge(maxBodySize)
	case err != nil:
		return ops.Invalidf("the body did not arrive whole")
	case !utf8.Valid(data):
		// The decoder would replace the bad bytes, and make two IDs one.
		return ops.Invalidf("the body is not UTF-8")
	case len(bytes.TrimSpace(data)) == 0:
		return nil
	}
	if err := ops.DecodeJSON(data, into); err != nil {
		return ops.Invalidf("%v", err)
	}
	return nil
}

// readQuery refuses a parameter that the input has no field for, since a misspelt filter would select everything.
func readQuery(rawQuery string, input reflect.Value) error {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return ops.Invalidf("the query is not valid: %v", err)
	}
	for _, field := range FieldsIn(InQuery, input.Type()) {
		if name := field.Tag.Get(InQuery); query.Has(name) {
			if err := readParameter(name, query.Get(name), input.FieldByIndex(field.Index)); err != nil {
				return err
			}
			query.Del(name)
		}
	}
	for name := range query {
		return ops.Invalidf("unknown query parameter %q", name)
	}
	return nil
}

func readParameter(name, text string, field reflect.Value) (err error) {
	switch into := field.Addr().Interface().(type) {
	case *string:
		*into = text
	case **string:
		*into = &text
	case *bool:
		*into, err = strconv.ParseBool(text)
		if err != nil {
			return ops.Invalidf("%s must be true or false", name)
		}
	default:
		return into.(encoding.TextUnmarshaler).UnmarshalText([]byte(text))
	}
	return nil
}

// Request is a request of the admin API. Its path is relative to where the API is mounted.
type Request struct {
	Method, Path string
	Query        url.Values
	// Body is nil if there is none.
	Body io.Reader
}

// NewRequest returns the request that gives an operation its input. The input's type tells the route.
func NewRequest(input any) (Request, error) {
	value := reflect.ValueOf(input)
	route := ops.RouteOf(value.Type())
	if route == nil {
		return Request{}, fmt.Errorf("no route takes a %T", input)
	}
	r := Request{Method: route.Method, Path: route.Path, Query: make(url.Values)}
	for _, field := range FieldsIn(InPath, route.Input) {
		segment := escapeSegment(value.FieldByIndex(field.Index).String())
		r.Path = strings.Replace(r.Path, "{"+field.Tag.Get(InPath)+"}", segment, 1)
	}
	for _, field := range FieldsIn(InQuery, route.Input) {
		if parameter := value.FieldByIndex(field.Index); !parameter.IsZero() {
			r.Query.Set(field.Tag.Get(InQuery), fmt.Sprint(reflect.Indirect(parameter)))
		}
	}
	var err error
	for _, field := range FieldsIn(InBody, route.Input) {
		r.Body, err = encodeBody(value.FieldByIndex(field.Index).Interface())
	}
	return r, err
}

func encodeBody(body any) (io.Reader, error) {
	if upload, ok := body.(io.Reader); ok {
		return upload, nil
	}
	data, err := json.Marshal(body)
	return bytes.NewReader(data), err
}

// Target returns the path with the query.
func (r Request) Target() string { return strings.TrimSuffix(r.Path+"?"+r.Query.Encode(), "?") }

// escapeSegment also escapes dots, or an ID of ".." would be resolved away.
func escapeSegment(text string) string { return strings.ReplaceAll(url.PathEscape(text), ".", "%2E") }

// unescapeSegment takes a segment that is known to be escaped well.
func unescapeSegment(segment string) string {
	text, _ := url.PathUnescape(segment)
	return text
}
