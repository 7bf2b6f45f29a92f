package ledger

import (
	"context"
	"time"
)

// Expiry is a reminder that a grant is due to expire. A ledger expires credits by itself whenever it is used,
// so the reminder is only for an idle account, and for the event.
type Expiry struct {
	Account string    `json:"account"`
	Grant   string    `json:"grant"`
	At      time.Time `json:"at"`
	// NotedAt is when the reminder was stored, which is just before its grant is.
	NotedAt time.Time `json:"noted_at"`
}

// Expiries keeps the reminders.
type Expiries interface {
	// NoteExpiry sets the reminder's NotedAt, and stores it, unless the store has it.
	NoteExpiry(ctx context.Context, e Expiry) (isNew bool, err error)
	// EachExpiry gives the reminders that are due before a time, soonest first.
	EachExpiry(ctx context.Context, before time.Time, each func(Expiry)) error
	DropExpiry(ctx context.Context, e Expiry) error
	// ExpiryNoted signals that this process has stored a reminder.
	ExpiryNoted() <-chan struct{}
}
