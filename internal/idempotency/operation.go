// Package idempotency runs a keyed request at most once, and replays its response.
package idempotency

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Errors of a Store.
var (
	// ErrNotOwner means that the record is now another attempt's.
	ErrNotOwner = errors.New("the operation has been claimed again")
	// ErrNoOperation means that there is no such record.
	ErrNoOperation = errors.New("no such operation")
	// ErrNotFetched means that an operation is done, but its response could not be read.
	ErrNotFetched = errors.New("the stored response could not be fetched")
	// ErrOutcomeKnown means that an operation is running, or has its response.
	ErrOutcomeKnown = errors.New("the operation is running or has finished; only one whose outcome is unknown can be changed")
)

// IsAnswer reports whether a claim's error is the store's answer, so that nothing was taken.
func IsAnswer(err error) bool { return errors.Is(err, ErrNoOperation) || errors.Is(err, ErrNotFetched) }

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
	if *id = parsed; !ok {
		return errors.New("not the ID of an operation")
	}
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
	// KeyID is that of the caller's API key, if it has one.
	KeyID string `cbor:"8,keyasint,omitempty"`
	// Charged is what a request was charged although its outcome is unknown.
	Charged int64 `cbor:"9,keyasint,omitempty"`
	// Owner is whose share of the store the record takes, if that is not the account's own.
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

// Claim is one attempt's hold on an operation.
type Claim struct {
	ID        ID
	Token     Token
	Operation Operation
	// Owner is whose share the claim takes of what all have in common.
	Owner string
	// MaxStored is the bound of the account's plan on what it stores, or zero.
	MaxStored int64
	// Generation is the account's. Once that has ended, the claim is refused, and is not written anew.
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
	// Charge, if any, is the operation's account's, and commits with the ending.
	Charge *ledger.Charge
}

// Claimer is the part of a Store that a caller of Keeper.Begin can stand in for, to take
// other things in the same round trip.
type Claimer interface {
	// Claim takes a free key and returns nil, or returns the record that holds it.
	Claim(ctx context.Context, c *Claim) (*Record, error)
}

// Store keeps operations. Each call is atomic, durable once it returns nil, and
// safe to repeat. A call that fails may still take effect, unless storeerr.NotSent says not.
type Store interface {
	Claimer
	room.Store
	// Renew extends the lease of a running claim, lapsed or not, or returns ErrNotOwner.
	Renew(ctx context.Context, c *Claim) error
	// Settle stores how an operation ended, and makes its charge, once. It
	// returns ErrNotOwner if another attempt has the record. If the record is
	// gone it is written anew, which can only prevent a second execution.
	Settle(ctx context.Context, c *Claim, s Settlement) error
	// Release frees the key if the claim holds it unsettled, and stops a claim
	// that is still on its way to the store from landing.
	Release(ctx context.Context, c *Claim) error

	// UnknownOperations lists up to n Unknown records, by ID, after the given one.
	UnknownOperations(ctx context.Context, after ID, n int) ([]Record, error)
	// CountUnknown returns how many Unknown records there are. It may stop at enough.
	CountUnknown(ctx context.Context, enough int) (int, error)
	// ForgetOperation frees the key of an Unknown record, or returns
	// ErrNoOperation or ErrOutcomeKnown.
	ForgetOperation(ctx context.Context, id ID) error
	// UnknownOperation returns an Unknown record, or fails as ForgetOperation does.
	UnknownOperation(ctx context.Context, id ID) (*Record, error)
	// ResolveOperation gives the Unknown record that a claim Replaces a response, and makes a
	// charge that has had no hold. The record keeps its expiry. It fails as ForgetOperation does.
	ResolveOperation(ctx context.Context, c *Claim, s Settlement) error
	// HasOperations reports whether an account has any. It may look through all that there are.
	HasOperations(ctx context.Context, account string) (bool, error)
	// CountOpen returns how many of an account's operations are running or Unknown.
	CountOpen(ctx context.Context, account string) (int, error)
}
