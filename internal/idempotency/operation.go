// Package idempotency runs a keyed request at most once, and replays its response.
package idempotency

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// ID names an operation: a shard, then a digest of its scope and key.
type ID [16]byte

// NewID returns the ID of a key within a scope. An account's operations lie in
// the account's shard, so that each can commit with its charge.
func NewID(account, key string, scope ...string) ID {
	var buf [256]byte
	b := appendText(appendText(buf[:0], account), key)
	for _, part := range scope {
		b = appendText(b, part)
	}
	sum := sha256.Sum256(b)
	id := ID(sum[:16])
	if account != "" {
		id[0] = byte(shard.Of(account))
	}
	return id
}

// ParseID reads what String wrote.
func ParseID(text string) (ID, bool) {
	digits, ok := strings.CutPrefix(text, "op_")
	b, err := hex.DecodeString(digits)
	if !ok || err != nil || len(b) != len(ID{}) {
		return ID{}, false
	}
	return ID(b), true
}

func (id ID) String() string { return "op_" + hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) error {
	parsed, ok := ParseID(string(text))
	if !ok {
		return errors.New("not the ID of an operation")
	}
	*id = parsed
	return nil
}

// Shard returns the shard that holds the operation.
func (id ID) Shard() shard.Shard { return shard.Shard(id[0]) }

// appendText appends s after its length, so that no two lists of texts run together alike.
func appendText[T ~string | ~[]byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// Token tells one attempt at an operation from every other. Each call to a Store
// carries it, which makes the call safe to repeat.
type Token [12]byte

// Operation describes the request that claimed a key.
type Operation struct {
	Fingerprint Fingerprint `cbor:"1,keyasint"`
	Account     string      `cbor:"2,keyasint,omitempty"`
	Key         string      `cbor:"3,keyasint"`
	Method      string      `cbor:"4,keyasint"`
	Path        string      `cbor:"5,keyasint"`
	RequestID   string      `cbor:"6,keyasint"`
	// StartedAt is in Unix milliseconds.
	StartedAt int64 `cbor:"7,keyasint"`
	// KeyID is the ID of the caller's API key, if the caller has a key.
	KeyID string `cbor:"8,keyasint,omitempty"`
	// Charged is what a request was charged although its outcome is unknown.
	Charged int64 `cbor:"9,keyasint,omitempty"`
	// Owner is whose share of the store the record takes, if the share is not the account's own.
	Owner string `cbor:"10,keyasint,omitempty"`
}

// State is how far an operation has come.
type State uint8

// The states. They are stored as these numbers.
const (
	Running State = 1
	Done    State = 2
	// Unknown means that the request may or may not have taken effect. A store
	// reports a running operation as Unknown once its lease has lapsed.
	Unknown State = 3
)

// Record is a stored operation.
type Record struct {
	ID        ID
	Token     Token
	State     State
	Operation Operation
	// Response is set once the state is Done.
	Response *Response
}

// Claim is an attempt's request for an operation's key.
type Claim struct {
	ID        ID
	Token     Token
	Operation Operation
	// Owner is whose share of the store and the retrier the claim uses.
	Owner string
	// MaxStored is the bound of the account's plan on what it stores, or zero.
	MaxStored int64
	// Once the account's Generation has ended, the claim is refused, and is not written anew.
	Generation erasure.AccountGeneration
	// Replaces, unless zero, is the token of an Unknown record to take over.
	Replaces Token
	// OnlyRead makes a claim that would succeed fail with ErrNoOperation instead.
	OnlyRead bool
	Lease    time.Duration
	// TTL is how long the record lasts after it is settled or its lease lapses.
	TTL time.Duration
	// ClaimedTTL belongs to the store, which can note the TTL that the claim was made with.
	ClaimedTTL time.Duration

	encoded []byte
}

// EncodedOperation returns the stored form of the claim's operation, which must not change afterwards.
func (c *Claim) EncodedOperation() []byte {
	if c.encoded == nil {
		c.encoded = c.Operation.Encode()
	}
	return c.encoded
}

// Settlement is how an operation ended.
type Settlement struct {
	// Response is nil if the outcome is unknown.
	Response *Response
	// Charge, if any, is made to the operation's account, and commits with the ending.
	Charge *ledger.Charge
}
