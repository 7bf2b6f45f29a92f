// Package store says what every store does. The stores are in the packages below it.
package store

import (
	"context"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

// Store is the union of what the rules need. Only a node holds a whole one: every other user declares
// the few methods that it calls. A store logs its own failures, and bounds each of its waits.
type Store interface {
	Reserver
	account.Store
	plan.Pasts
	auth.Store
	auth.Sessions
	signin.Store
	billing.Store
	billing.Customers
	ledger.Meter
	ledger.Balances
	ledger.Expiries
	ledger.Reports
	ledger.LabelReports
	ledger.Backlogs
	ledger.Notices
	limit.Store
	limit.SlotStore
	idempotency.Store
	idempotency.Finder
	outbox.Store
	abuse.Blocks
	abuse.Rhythms
	abuse.ShadowStore
	backup.Store
	audit.Store
	refusal.Store
	erasure.Store

	// Configure puts a config's settings in force.
	Configure(s Settings)
	// Health says how the store is doing now.
	Health(ctx context.Context) Health
	// Close ends the store's background work and saves what is only in memory.
	Close() error
}

// Settings are what a reload can change while a store stays open. A store ignores those that are for another kind.
type Settings struct {
	// Plans let the store tell that a change has moved or suspended an account.
	Plans          *plan.Set
	AuditRetention time.Duration
	// StaleAuth is how long cached credentials serve while Redis cannot be reached.
	StaleAuth time.Duration
	// MaxSize is the size at which the embedded store takes no new operations.
	MaxSize int64
}

// Spec is all that identifies a store. It must be comparable: configs with equal specs share one open store.
type Spec interface {
	Open(router *outbox.Router, log *zap.Logger) (Store, error)
}

// Health is the state of a store.
type Health struct {
	// Kind is "embedded", or "redis" and its mode.
	Kind string
	// Err is why some requests that need the store are refused, or nil.
	Err error
	// OpenBreakers is how many of the store's servers are being skipped.
	OpenBreakers int
	// Warnings are about settings under which a promise may not hold.
	Warnings []string
}

// FormatError refuses a store that this version cannot read.
type FormatError struct {
	Store string
	Found string
	Known int
}

func (e *FormatError) Error() string {
	return fmt.Sprintf("%s has format version %q, and this Tollgate reads version %d: "+
		"run the version that wrote it, or a later one", e.Store, e.Found, e.Known)
}
