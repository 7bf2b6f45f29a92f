// Package catalog keeps the records that change seldom and are read often:
// accounts, keys, sessions and invoices. It is written once, over the few operations on
// JSON documents that each store supplies, and caches what requests read.
package catalog

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// Table is a kind of document. Its name is part of the stored format.
type Table string

// The tables.
const (
	accounts  Table = "accounts"
	keys      Table = "keys"
	keyHashes Table = "key_hashes" // the name of a key, by its hash
	keyIDs    Table = "key_ids"    // the name of a key, by its ID
	keyUses   Table = "key_uses"
	invoices  Table = "invoices"
	pastPlans Table = "past_plans"

	customers      Table = "stripe_customers"
	stripeInvoices Table = "stripe_invoices"
	payments       Table = "stripe_payments"

	creditExpiries Table = "credit_expiries" // the grants that expire, by when

	sessions Table = "sessions"
	signIns  Table = "sign_ins"
	expiries Table = "expiries" // what to delete, by when

	settings     Table = "settings"
	shadowEvents Table = "shadow_events"

	refusals          Table = "refusals"
	anonymousRefusals Table = "anonymous_refusals"

	audits     Table = "audit"
	auditIndex Table = "audit_index" // the names of entries, by the digest of an account
	tombstones Table = "erased"
	erasures   Table = "erasures"    // the erasures that are not finished
	lastGrants Table = "last_grants" // something new with each grant, by the name of the account's tombstone
)

// The tables that a store knows by name.
const (
	Sessions   = sessions
	Tombstones = tombstones
	LastGrants = lastGrants
)

// Placed reports whether the table's documents must commit with the documents of an owner whom their
// names do not give. Each name then ends in that owner's stripe.
func (t Table) Placed() bool {
	return t == audits || t == auditIndex || t == tombstones || t == erasures || t == lastGrants
}

func placed(t Table, name string, stripe shard.Stripe) Ref {
	return Ref{t, fmt.Sprintf("%s@%04x", name, stripe)}
}

// Listed reports whether the table can be scanned.
func (t Table) Listed() bool {
	return t != keyHashes && t != keyIDs && t != keyUses && t != shadowEvents && t != lastGrants && t != pastPlans
}

// Ref locates a document. Its name is its owner, then a NUL and an ID if the
// owner has more than one in the table.
type Ref struct {
	Table Table  `json:"table"`
	Name  string `json:"name"`
}

func ref(t Table, owner, id string) Ref { return Ref{t, owner + "\x00" + id} }

// Owner returns the document's owner, which decides its shard.
func (r Ref) Owner() string {
	owner, _, _ := strings.Cut(r.Name, "\x00")
	return owner
}

// Stripe returns the stripe of the document's owner.
func (r Ref) Stripe() shard.Stripe {
	if !r.Table.Placed() {
		return shard.StripeOf(r.Owner())
	}
	suffix := r.Name[strings.LastIndexByte(r.Name, '@')+1:]
	stripe, _ := strconv.ParseUint(suffix, 16, 16) // a name with no stripe is in stripe zero
	return shard.Stripe(stripe)
}

// Compare orders documents by table, and then by name.
func (r Ref) Compare(other Ref) int {
	return cmp.Or(cmp.Compare(r.Table, other.Table), cmp.Compare(r.Name, other.Name))
}

// Doc is a stored document.
type Doc struct {
	Ref
	Value []byte
}

// Write replaces a document if it is still Old. A nil Old or New is no document. With
// Old and New the same, it only asserts that the document has not changed.
type Write struct {
	Ref
	Old, New []byte
}

// Asserts reports whether w changes nothing.
func (w Write) Asserts() bool { return bytes.Equal(w.Old, w.New) }

// Outdates reports whether a cache could hold something that w makes wrong.
func (w Write) Outdates() bool {
	switch w.Table {
	case accounts, customers, settings, tombstones: // which are cached when they are absent too
		return !w.Asserts()
	case keys, sessions:
		return w.Old != nil
	default:
		return false
	}
}

// AddsCredential reports whether w makes a key, a session or a sign-in, which a full store can refuse.
func (w Write) AddsCredential() bool {
	return w.Old == nil && (w.Table == keys || w.Table == sessions || w.Table == signIns)
}

// Applies reports whether w may replace current.
func (w Write) Applies(current []byte) bool { return bytes.Equal(current, w.Old) }

// Backend stores documents, durably.
type Backend interface {
	// Read returns the value of each document, or nil for a document that is absent.
	Read(ctx context.Context, refs ...Ref) ([][]byte, error)
	// Swap makes the writes, in order, and reports false if a document has
	// changed. Consecutive writes of one stripe are made together or not at all.
	// The writes of earlier stripes may stand after a failure, so they must be
	// harmless alone; making them again succeeds. The events are written with
	// the last stripe's.
	Swap(ctx context.Context, writes []Write, events []outbox.Draft) (bool, error)
	// Confirm returns once all that has been read of an owner is as durable as a write would be.
	Confirm(ctx context.Context, owner string) error
	// Purge deletes documents that no cache need forget, in no particular order. Their names
	// stay listed until the documents have gone.
	Purge(ctx context.Context, refs []Ref) error
	// Names returns the first n names that a table lists between two names. Some may have no document.
	Names(ctx context.Context, t Table, after, before string, n int) ([]string, error)
	// Owned returns the names of all of an owner's documents in a table that is not listed.
	Owned(ctx context.Context, t Table, owner string) ([]string, error)
	// Overwrite stores documents that are neither listed nor cached.
	Overwrite(ctx context.Context, docs []Doc) error
	// Insert stores each document that is absent, but not all in one commit. outdates says
	// whether another node's cache could hold that any of them is absent.
	Insert(ctx context.Context, docs []Doc, outdates bool) error
	// Scan returns, in order, up to n documents whose names have the prefix and
	// sort after the given name. It returns fewer only at the end.
	Scan(ctx context.Context, t Table, prefix, after string, n int) ([]Doc, error)
}
