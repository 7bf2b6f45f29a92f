package idempotency

import (
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/fxamacker/cbor/v2"
)

// Response is how an operation was answered.
type Response struct {
	Status int `cbor:"1,keyasint"`
	// Omitted says that only the status was kept.
	Omitted bool `cbor:"2,keyasint,omitempty"`
	// Header holds what the handlers after ours did to the header, and not what
	// those before did, which they do again for each retry.
	Header  []Field `cbor:"3,keyasint,omitempty"`
	Body    []byte  `cbor:"4,keyasint,omitempty"`
	Trailer []Field `cbor:"5,keyasint,omitempty"`
	// Failure is set if a handler made an error of the upstream's answer. It is that
	// error's message, and a retry is left to the server's error routes too.
	Failure *string `cbor:"6,keyasint,omitempty"`
	// Redirect is the Target of the request that a 307 or 308 asks the client to make.
	Redirect *Digest `cbor:"7,keyasint,omitempty"`
}

// Field is a change to a header: Values are added to what is there, or with
// Replace they stand in its place.
type Field struct {
	_       struct{} `cbor:",toarray"`
	Name    string
	Replace bool
	Values  []string
}

// Changes returns the fields that turn before into after.
func Changes(before, after http.Header, skip func(name string) bool) []Field {
	fields := make([]Field, 0, len(after))
	for name, values := range after {
		old := before[name]
		switch {
		case skip(name) || slices.Equal(old, values):
		case len(old) < len(values) && slices.Equal(old, values[:len(old)]):
			fields = append(fields, Field{Name: name, Values: slices.Clone(values[len(old):])})
		default:
			fields = append(fields, Field{Name: name, Replace: true, Values: slices.Clone(values)})
		}
	}
	for name := range before {
		if _, kept := after[name]; !kept && !skip(name) {
			fields = append(fields, Field{Name: name, Replace: true})
		}
	}
	return fields
}

func apply(h http.Header, fields []Field) {
	for _, f := range fields {
		if f.Replace {
			delete(h, f.Name)
		}
		if len(f.Values) > 0 {
			h[f.Name] = append(h[f.Name], f.Values...)
		}
	}
}

// Operations and responses are stored as CBOR, with texts as byte strings: a
// header or a path need not be UTF-8.
var (
	encoding = must(cbor.EncOptions{String: cbor.StringToByteString}.EncMode())
	decoding = must(cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode())
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Encode returns the stored form of op.
func (op *Operation) Encode() []byte { return must(encoding.Marshal(op)) }

// Encode returns the stored form of resp.
func (resp *Response) Encode() []byte { return must(encoding.Marshal(resp)) }

// DecodeRecord puts a record together from its stored parts, and keeps no
// reference to them. A damaged record is an error, and never a free key.
func DecodeRecord(id ID, token []byte, state State, operation, response []byte) (*Record, error) {
	rec := &Record{ID: id, State: state}
	if err := rec.decode(token, operation, response); err != nil {
		return nil, fmt.Errorf("the record of operation %s is damaged: %w", id, err)
	}
	return rec, nil
}

func (rec *Record) decode(token, operation, response []byte) error {
	if len(token) != len(rec.Token) || rec.State < Running || rec.State > Unknown {
		return errors.New("bad token or state")
	}
	rec.Token = Token(token)
	if err := decoding.Unmarshal(operation, &rec.Operation); err != nil || rec.State != Done {
		return err
	}
	rec.Response = new(Response)
	if err := decoding.Unmarshal(response, rec.Response); err != nil {
		return err
	}
	if rec.Response.Status < 200 || rec.Response.Status > 999 {
		return fmt.Errorf("bad status %d", rec.Response.Status)
	}
	return nil
}
