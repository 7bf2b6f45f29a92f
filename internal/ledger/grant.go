package ledger

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// Grant is credits that an operator or a payment has given, or taken away.
type Grant struct {
	Account, ID string
	Amount      int64
	// Generation is as in a Hold. A grant to an erased account fails with erasure.ErrPending.
	Generation erasure.AccountGeneration
	// LowCredits is as in Terms, and Source is "admin" or "stripe". They are for its events.
	LowCredits int64
	Source     string
	GrantNote
}

// GrantNote is when a grant was made, and why. The first release kept neither.
type GrantNote struct {
	At   time.Time `json:"at"`
	Note string    `json:"note,omitempty"`
}

// Encode returns the stored form of n, which is JSON.
func (n GrantNote) Encode() []byte {
	encoded, _ := json.Marshal(n) // which fails only for a year past 9999
	return encoded
}

// IsReceipt reports whether a grant's ID names the receipt that an import leaves among the grants.
func IsReceipt(id string) bool { return strings.HasPrefix(id, "\x00") }
