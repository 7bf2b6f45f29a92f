package ledger

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
)

// The sources of a grant.
const (
	ByAdmin  = "admin"
	ByStripe = "stripe"
)

// Grant is credits that an operator or a payment has given, or taken away.
type Grant struct {
	Account, ID string
	Amount      int64
	// Generation is as in a Hold. A grant to an erased account fails with erasure.ErrPending.
	Generation erasure.AccountGeneration
	// LowCredits is as in Terms, and is for the grant's events.
	LowCredits int64
	GrantNote
	GrantState
}

// GrantNote is when a grant was made, why, and on what terms. The first release kept none of it, and the
// second only At and Note.
type GrantNote struct {
	At   time.Time `json:"at"`
	Note string    `json:"note,omitempty"`
	// Source is ByAdmin or ByStripe.
	Source string `json:"source,omitempty"`
	// ExpiresAt, unless zero, is when what is left of the credits is taken away.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// Corrects, unless empty, is the ID of the grant whose credits this grant takes back, or gives back.
	// ExpiresAt is then that grant's.
	Corrects string `json:"corrects,omitempty"`
}

// GrantState is the sums that are kept for a grant that expires, or that corrects such a grant. A store sets
// it when it reads a grant.
type GrantState struct {
	// Remaining has been neither charged nor expired. Some of it may be held.
	Remaining int64 `json:"remaining,omitempty"`
	Expired   int64 `json:"expired,omitempty"`
	// Offset is the part of a correction's amount that moved no credits, since those had expired. Lasting is the
	// part that moved credits which never expire. The grant that was corrected has the totals, with the other sign.
	Offset  int64 `json:"offset,omitempty"`
	Lasting int64 `json:"lasting,omitempty"`
}

// GrantStateOf returns the state that some sums have for a grant.
func GrantStateOf(sums func(Sum) int64, id string) GrantState {
	return GrantState{
		Remaining: sums(OfGrant(Remaining, id)),
		Expired:   sums(OfGrant(Expired, id)),
		Offset:    sums(OfGrant(Offset, id)),
		Lasting:   sums(OfGrant(Lasting, id)),
	}
}

// Encode returns the stored form of n, which is JSON.
func (n GrantNote) Encode() []byte {
	encoded, _ := json.Marshal(n) // which fails only for a year past 9999
	return encoded
}

// Lot returns the name of the lot that the grant adds to, or that a correction takes from.
func (g *Grant) Lot() string { return cmp.Or(g.Corrects, g.ID) }

// OwnExpiry returns when the grant's own credits expire, or zero. Those that a correction gives back either never
// expire, or are the corrected grant's again.
func (g *Grant) OwnExpiry() time.Time {
	if g.Corrects != "" {
		return time.Time{}
	}
	return g.ExpiresAt
}

// Moved returns how much the grant added to the balance when it was made. That is negative if it took credits away.
func (g *Grant) Moved() int64 {
	if g.Corrects == "" {
		return g.Amount
	}
	return g.Amount - g.Offset
}

// CheckRepeat fails unless the grant is the same as an earlier one with its ID, given that one's amount and encoded
// note. A payment's grant may differ in when it expires, since an operator can have made it in the payment's place.
func (g *Grant) CheckRepeat(amount int64, note []byte) error {
	var earlier GrantNote
	_ = json.Unmarshal(note, &earlier) // the first release kept no note
	if amount != g.Amount || g.Source != ByStripe && !earlier.ExpiresAt.Equal(g.ExpiresAt) {
		return ErrGrantDiffers
	}
	return nil
}

// ShareRemaining sets Remaining on those of an account's grants that never expire, given all of its grants and its
// balance. The store does not tell their credits apart, so the oldest count as spent first.
func ShareRemaining(grants []Grant, balance Balance) {
	lasting := balance.Credits + balance.Held
	takenBack := make(map[string]int64)
	for _, g := range grants {
		lasting -= g.Remaining
		takenBack[g.Corrects] -= min(g.Amount, 0)
	}
	slices.SortFunc(grants, func(a, b Grant) int { return cmp.Or(b.At.Compare(a.At), cmp.Compare(b.ID, a.ID)) })
	for i, g := range grants {
		switch {
		case g.ExpiresAt.IsZero():
			grants[i].Remaining = max(min(g.Moved()-takenBack[g.ID], lasting), 0)
		case g.Corrects != "":
			grants[i].Remaining = max(min(g.Lasting, lasting), 0)
		default:
			continue
		}
		lasting -= grants[i].Remaining
	}
}

// IsReceipt reports whether a grant's ID names the receipt that an import leaves among the grants.
func IsReceipt(id string) bool { return strings.HasPrefix(id, "\x00") }
