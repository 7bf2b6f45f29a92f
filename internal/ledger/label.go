package ledger

import (
	"strings"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// An account's usage counts under at most MaxLabels labels in a month, and the rest under OtherLabel.
const (
	MaxLabels  = 200
	OtherLabel = "other"

	maxLabelBytes = 100
)

// The kinds of KeyCount whose Key is a label. A store keeps them apart from the counts of keys.
const (
	LabelUsed       CountKind = 'U'
	LabelRequests   CountKind = 'R'
	LabelInput      CountKind = 'I'
	LabelOutput     CountKind = 'O'
	LabelCacheRead  CountKind = 'C'
	LabelCacheWrite CountKind = 'W'
	// These two have day 0 of their month. LabelListed is 1 for each label that the month counts. LabelsListed is
	// how many those are, and has OtherLabel as its Key.
	LabelListed  CountKind = 'L'
	LabelsListed CountKind = 'N'
)

// OfLabel reports whether counts of this kind are of a label, and not of a key.
func (k CountKind) OfLabel() bool { return strings.IndexByte("URIOCWLN", byte(k)) >= 0 }

// CleanLabel makes a label of any text, which may be a client's: it is short and printable.
func CleanLabel(text string) string {
	var label strings.Builder
	for _, r := range strings.TrimSpace(text) {
		if !valid.IsPrintable(r) {
			r = utf8.RuneError
		}
		if label.Len()+utf8.RuneLen(r) > maxLabelBytes {
			break
		}
		label.WriteRune(r)
	}
	return label.String()
}

// Labeled is what a charge adds to the counts of its label. Each name in it has yet to get a label as its Key.
type Labeled struct {
	Label string
	// Listed says whether the month counts the label, and HowMany how many labels it counts.
	Listed, HowMany KeyCount
	Counts          []LabelAmount
}

// LabelAmount is what a charge adds to one count.
type LabelAmount struct {
	KeyCount
	Amount int64
}

// Labeled reports false for a charge that counts under no label, as free usage in the sandbox does not.
func (c Charge) Labeled() (Labeled, bool) {
	h := c.Hold
	if h.Origin.Label == "" || h.Free {
		return Labeled{}, false
	}
	labeled := Labeled{
		Label:   h.Origin.Label,
		Listed:  KeyCount{Day: h.Day.Month() * 100, Kind: LabelListed},
		HowMany: KeyCount{Day: h.Day.Month() * 100, Kind: LabelsListed},
	}
	add := func(kind CountKind, amount int64) {
		if amount > 0 {
			labeled.Counts = append(labeled.Counts, LabelAmount{KeyCount{Day: h.Day, Kind: kind}, amount})
		}
	}
	add(LabelRequests, 1)
	add(LabelUsed, c.Cost)
	if tokens := h.Origin.Usage; tokens != nil {
		add(LabelInput, tokens.Input)
		add(LabelOutput, tokens.Output)
		add(LabelCacheRead, tokens.CacheRead)
		add(LabelCacheWrite, tokens.CacheWrite)
	}
	return labeled, true
}

// countLabel is the twin of the Redis store's labels.lua.
func (b *Book) countLabel(l Labeled) {
	of := func(count KeyCount, label string) Sum {
		count.Key = label
		return count.Sum()
	}
	label := l.Label
	switch {
	case b.Get(of(l.Listed, label)) > 0:
	case b.Get(of(l.HowMany, OtherLabel)) < MaxLabels:
		b.Stored.Add(of(l.Listed, label), 1)
		b.Stored.Add(of(l.HowMany, OtherLabel), 1)
	default:
		label = OtherLabel
	}
	for _, c := range l.Counts {
		b.Stored.Add(of(c.KeyCount, label), c.Amount)
	}
}
