package ledger

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"
)

// KeepKeyUsageFor is how long, at least, a store keeps what each key has used.
const KeepKeyUsageFor = 400 * 24 * time.Hour

// CountKind says what a KeyCount counts. It is stored as this letter.
type CountKind byte

// The kinds.
const (
	Spent     CountKind = 'u'
	InSandbox CountKind = 's'
	// BySuccessors is what has been spent by the other keys whose RootKeyID is this key's ID.
	BySuccessors CountKind = 'r'
)

// KeyCount names a sum that is kept of a key's usage on a day, or of a label's.
type KeyCount struct {
	Day  Period
	Kind CountKind
	Key  string
}

// Valid reports whether the count has a day, one of the kinds, and a key.
func (c KeyCount) Valid() bool {
	ofKey := slices.Contains([]CountKind{Spent, InSandbox, BySuccessors}, c.Kind)
	return c.Day != 0 && c.Key != "" && (ofKey || c.Kind.OfLabel())
}

// LabelReports reads what has been used under each label.
type LabelReports interface {
	// LabelUsage returns an account's counts of labels in some months.
	LabelUsage(ctx context.Context, account string, months []Period) (map[KeyCount]int64, error)
}

// MarshalText returns the count's name, by which counts sort by their days.
func (c KeyCount) MarshalText() ([]byte, error) { return []byte(c.Sum().String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *KeyCount) UnmarshalText(text []byte) error {
	const digits = len("yyyymmdd")
	if len(text) > digits {
		if day, err := strconv.ParseUint(string(text[:digits]), 10, 31); err == nil {
			*c = KeyCount{Day: Period(day), Kind: CountKind(text[digits]), Key: string(text[digits+1:])}
			return nil
		}
	}
	return fmt.Errorf("%q does not name a count of a key's usage", text)
}
