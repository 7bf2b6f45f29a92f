package idempotency

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

// Operations and responses are stored as CBOR, with texts as byte strings: a header or a path need
// not be UTF-8. The options are valid, so neither mode can fail to be made.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString}.UserBufferEncMode()
	decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()
)

// usualOverhead is about how much a stored operation takes, or a stored response besides its texts.
const usualOverhead = 320

// Encode returns the stored form of op.
func (op *Operation) Encode() []byte { return encode(op, usualOverhead) }

// Encode returns the stored form of resp.
func (resp *Response) Encode() []byte { return encode(resp, usualOverhead+int(resp.length())) }

// encode starts with room for size bytes, so that a large body is copied only once.
func encode(v any, size int) []byte {
	buffer := bytes.NewBuffer(make([]byte, 0, size))
	if err := encoding.MarshalToBuffer(v, buffer); err != nil {
		panic(err) // CBOR can hold every value of these types
	}
	return buffer.Bytes()
}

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

// AccountOf returns the account of a stored Operation, or "" if that is damaged.
func AccountOf(operation []byte) string {
	account, _ := ownersOf(operation)
	return account
}
