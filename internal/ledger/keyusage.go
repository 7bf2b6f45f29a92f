package ledger

import (
	"fmt"
	"strconv"
	"time"
)

// KeepKeyUsageFor is how long, at least, a store keeps what each key has used.
const KeepKeyUsageFor = 400 * 24 * time.Hour

// KeyTerms are those of the API key that a hold is for. Its ID is in the hold's Origin.
type KeyTerms struct {
	// RootKeyID is the ID of the key that rotations have led to this one from, or else its own.
	// All the keys with one RootKeyID share a quota.
	RootKeyID string
	// Quota caps what they spend of the account's funds.
	Quota Quota
}

// CountKind says what a KeyCount counts. It is stored as this letter.
type CountKind byte

// The kinds.
const (
	Spent     CountKind = 'u'
	InSandbox CountKind = 's'
	// BySuccessors is what has been spent by the other keys whose RootKeyID this one is.
	BySuccessors CountKind = 'r'
)

// KeyCount names a sum that is kept of a key's usage on a day. The Redis store's scripts write its name too.
type KeyCount struct {
	Day  Period
	Kind CountKind
	Key  string
}

// AppendText appends the count's name, by which counts sort by their days.
func (c KeyCount) AppendText(b []byte) ([]byte, error) {
	return append(append(strconv.AppendInt(b, int64(c.Day), 10), byte(c.Kind)), c.Key...), nil
}

// MarshalText implements encoding.TextMarshaler.
func (c KeyCount) MarshalText() ([]byte, error) { return c.AppendText(nil) }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *KeyCount) UnmarshalText(text []byte) error {
	const digits = len("yyyymmdd")
	if len(text) > digits {
		if day, err := strconv.ParseUint(string(text[:digits]), 10, 31); err == nil {
			*c = KeyCount{Period(day), CountKind(text[digits]), string(text[digits+1:])}
			return nil
		}
	}
	return fmt.Errorf("%q does not name a count of a key's usage", text)
}

// Capped reports whether the key's own quota applies to the hold.
func (h *Hold) Capped() bool { return h.Key.Quota.Declared() && !h.Free }

// ChargedCounts returns the counts that the hold's charge adds to.
func (h *Hold) ChargedCounts() []KeyCount {
	switch id := h.Origin.KeyID; {
	case id == "":
		return nil
	case h.Free:
		return []KeyCount{{h.Day, InSandbox, id}}
	case h.Key.RootKeyID == id:
		return []KeyCount{{h.Day, Spent, id}}
	default:
		return []KeyCount{{h.Day, Spent, id}, {h.Day, BySuccessors, h.Key.RootKeyID}}
	}
}

// CappedCounts returns the counts whose sum has been charged to the key's quota.
func (h *Hold) CappedCounts() (counts []KeyCount) {
	if !h.Capped() {
		return nil
	}
	first, last := h.Day, h.Day
	if h.Key.Quota.Per != "day" {
		first, last = h.Day.Month()*100+1, h.Day.Month()*100+31
	}
	for day := first; day <= last; day++ {
		counts = append(counts, KeyCount{day, Spent, h.Key.RootKeyID}, KeyCount{day, BySuccessors, h.Key.RootKeyID})
	}
	return counts
}
