// Package audit keeps a record of each admin change: who made it, when, and what it was.
//
// The admin API puts an Entry in the context of the call that makes a change. A store writes
// it in the first commit that changes something under that context, so the two cannot part.
package audit

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"strings"
	"time"
)

// DefaultRetention is how long entries are kept, unless the config says otherwise.
const DefaultRetention = 400 * 24 * time.Hour

// Entry is the record of one change. It holds no secret.
type Entry struct {
	ID   string    `json:"id"`
	Time time.Time `json:"time"`
	// Action is the route, such as "POST /keys".
	Action string `json:"action"`
	// Account is the account that was changed, if any was.
	Account string `json:"account"`
	// Target is the ID of what was made or changed, and Details what was asked for.
	Target string `json:"target"`
	// Made is the ID of the key that a rotation made.
	Made    string          `json:"made,omitempty"`
	Details json.RawMessage `json:"details,omitempty"`
	Actor   Actor           `json:"actor"`

	committed bool
}

// Actor is who made a change, as far as is known.
type Actor struct {
	// Via is "admin_endpoint", "api_admin", "console" or "portal".
	Via       string `json:"via"`
	Account   string `json:"account,omitempty"`
	KeyID     string `json:"key_id,omitempty"`
	Subject   string `json:"subject,omitempty"`
	IP        string `json:"ip,omitempty"`
	RequestID string `json:"request_id,omitempty"`
}

// NewID returns the ID of a new entry.
func NewID() string { return "aud_" + strings.ToLower(rand.Text()[:16]) }

type entryKey struct{}

// With returns a context under which a store writes e. It is for one goroutine at a time.
func With(ctx context.Context, e *Entry) context.Context {
	return context.WithValue(ctx, entryKey{}, e)
}

// Without returns a context under which no entry is written.
func Without(ctx context.Context) context.Context { return With(ctx, &Entry{committed: true}) }

// Due returns the entry that a commit under ctx must write, or nil.
func Due(ctx context.Context) *Entry {
	if e, ok := ctx.Value(entryKey{}).(*Entry); ok && !e.committed {
		return e
	}
	return nil
}

// Committed keeps the later commits under ctx from writing its entry again.
func Committed(ctx context.Context) {
	if e := Due(ctx); e != nil {
		e.committed = true
	}
}

// Store keeps entries.
type Store interface {
	// RecordAudit writes the entry of ctx by itself, ahead of a change that is not one commit.
	RecordAudit(ctx context.Context) error
	// Audit lists up to n entries, of one account or of all, latest first, from a cursor.
	Audit(ctx context.Context, account, cursor string, n int) (page []Entry, next string, err error)
	// CountAudit returns how many entries are about an account. It may stop at enough.
	CountAudit(ctx context.Context, account string, enough int64) (int64, error)
}
