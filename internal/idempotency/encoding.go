package idempotency

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/fxamacker/cbor/v2"
)

// Operations and responses are stored as CBOR, with texts as byte strings: a header or a
// path need not be UTF-8. Every keyed request writes one of each, so that is done here, at
// a quarter of the library's cost. It must give what the library would, by the fields' tags.
var decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()

// CBOR's major types, and its simple values.
const (
	cborUint, cborNegative, cborBytes, cborArray, cborMap = 0 << 5, 1 << 5, 2 << 5, 4 << 5, 5 << 5
	cborFalse, cborTrue, cborNull                         = 0xf4, 0xf5, 0xf6
)

func appendHead(b []byte, major byte, n uint64) []byte {
	switch {
	case n < 24:
		return append(b, major|byte(n))
	case n <= math.MaxUint8:
		return append(b, major|24, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, major|25), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(b, major|26), uint32(n))
	default:
		return binary.BigEndian.AppendUint64(append(b, major|27), n)
	}
}

func appendInt(b []byte, n int64) []byte {
	if n < 0 {
		return appendHead(b, cborNegative, uint64(-1-n))
	}
	return appendHead(b, cborUint, uint64(n))
}

func appendBytes[T ~string | ~[]byte](b []byte, s T) []byte {
	return append(appendHead(b, cborBytes, uint64(len(s))), s...)
}

// member appends the key of a member to a map that has fewer than 24, and starts b.
func member(b []byte, key byte) []byte {
	b[0]++
	return append(b, key)
}

// Encode returns the stored form of op.
func (op *Operation) Encode() []byte {
	b := append(make([]byte, 0, 108+len(op.KeyID)+len(op.Account)+len(op.Key)+len(op.Method)+len(op.Path)+len(op.RequestID)), cborMap)
	b = appendBytes(appendBytes(append(member(b, 1), cborArray|2), op.Fingerprint.Target[:]), op.Fingerprint.Content[:])
	if op.Account != "" {
		b = appendBytes(member(b, 2), op.Account)
	}
	b = appendBytes(member(b, 3), op.Key)
	b = appendBytes(member(b, 4), op.Method)
	b = appendBytes(member(b, 5), op.Path)
	b = appendBytes(member(b, 6), op.RequestID)
	if b = appendInt(member(b, 7), op.StartedAt); op.KeyID != "" {
		b = appendBytes(member(b, 8), op.KeyID)
	}
	if op.Charged != 0 {
		b = appendInt(member(b, 9), op.Charged)
	}
	if op.Owner != "" {
		b = appendBytes(member(b, 10), op.Owner)
	}
	return b
}

// Encode returns the stored form of resp.
func (resp *Response) Encode() []byte {
	const usualField = 48
	b := append(make([]byte, 0, 16+len(resp.Body)+usualField*len(resp.Header)), cborMap)
	b = appendInt(member(b, 1), int64(resp.Status))
	if resp.Omitted {
		b = append(member(b, 2), cborTrue)
	}
	if len(resp.Header) > 0 {
		b = appendFields(member(b, 3), resp.Header)
	}
	if len(resp.Body) > 0 {
		b = appendBytes(member(b, 4), resp.Body)
	}
	if len(resp.Trailer) > 0 {
		b = appendFields(member(b, 5), resp.Trailer)
	}
	if resp.Failure != nil {
		b = appendBytes(member(b, 6), *resp.Failure)
	}
	if resp.Redirect != nil {
		b = appendBytes(member(b, 7), resp.Redirect[:])
	}
	return b
}

func appendFields(b []byte, fields []Field) []byte {
	b = appendHead(b, cborArray, uint64(len(fields)))
	for _, f := range fields {
		if b = append(appendBytes(append(b, cborArray|3), f.Name), cborFalse); f.Replace {
			b[len(b)-1] = cborTrue
		}
		if f.Values == nil {
			b = append(b, cborNull)
			continue
		}
		b = appendHead(b, cborArray, uint64(len(f.Values)))
		for _, value := range f.Values {
			b = appendBytes(b, value)
		}
	}
	return b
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
