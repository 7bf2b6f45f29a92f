package ledger

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// Bounds on amounts. Below them every sum is exact on every store, Lua's doubles included.
const (
	MaxCredits = 9_000_000_000_000_000
	MaxQuota   = 1_000_000_000_000_000
	MaxCost    = 1_000_000_000
)

// KeepLapsedFor is how long after its lease has lapsed a hold can still be charged, and so how
// long a node goes on trying to store a charge.
const KeepLapsedFor = 24 * time.Hour

// Hold sets a request's cost aside while it runs. Its token makes each call safe to repeat.
type Hold struct {
	Account string
	// Owner is whose share the hold takes of what all accounts have in common.
	Owner string
	// Once the account's Generation has ended, the hold is refused, and its charge is dropped.
	Generation erasure.AccountGeneration
	Token      Token
	Cost       int64
	// PricedLater says that the response will tell the real cost, which is often much less.
	PricedLater bool
	Terms       Terms
	Key         KeyTerms
	// Day is when the hold was made, and so where its charge counts.
	Day   Period
	Lease time.Duration
	// Free counts the cost as sandbox usage, and takes nothing.
	Free   bool
	Origin Origin

	// Receipt belongs to the store, which can use it to know the hold's charge again.
	Receipt Receipt

	pricing Pricing
}

// Token tells a hold from every other.
type Token [12]byte

// Receipt is a place in which a store notes the latest of a series of charges.
type Receipt struct {
	Place int
	// Serial is zero until the store sets it, and negative for a hold that was refunded.
	Serial int64
}

// Origin is the request that a hold is for, as its events tell of it.
type Origin struct {
	RequestID   string `json:"request_id"`
	KeyID       string `json:"key_id,omitempty"`
	Environment string `json:"environment"`
	// Label says what the usage was for. It is empty, or as CleanLabel makes it.
	Label string `json:"label,omitempty"`
	// These are set once the response has been read. Estimated says that it has not told its cost.
	*Usage
	Estimated bool `json:"estimated,omitempty"`
}

// Usage is the tokens of a call to a model. No token is in two of the counts.
type Usage struct {
	Model      string `json:"model"`
	Input      int64  `json:"input_tokens"`
	Output     int64  `json:"output_tokens"`
	CacheRead  int64  `json:"cache_read_tokens"`
	CacheWrite int64  `json:"cache_write_tokens"`
}

// Charge turns a hold into usage, at a cost that may differ from the cost that was held.
type Charge struct {
	Hold *Hold
	Cost int64
}

// Meter ends the holds that a store's Reserve has made. Each call is atomic, durable and safe to repeat.
type Meter interface {
	// RenewHold extends the lease of a hold that is still open.
	RenewHold(ctx context.Context, h *Hold) error
	// Charge makes a charge, once, however often and late it is called with the same Hold.
	// It does so too if the hold has lapsed within KeepLapsedFor, or a failover has lost it.
	Charge(ctx context.Context, c Charge) error
	// Refund returns each part of a hold to where it came from.
	Refund(ctx context.Context, h *Hold) error
}
