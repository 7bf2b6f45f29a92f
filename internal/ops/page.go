package ops

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"
)

// MaxPageSize bounds the items of one page.
const MaxPageSize = 1000

const defaultPageSize = 100

var (
	errBadCursor   = Invalidf("cursor must be the next of an earlier page")
	errBadPageSize = Invalidf("limit must be from 1 to %d", MaxPageSize)
)

// Page is one part of a list.
type Page[T any] struct {
	Items []T `json:"items"`
	// The cursor of the next page, or empty on the last.
	Next string `json:"next"`
}

// Paging chooses a page of a list. The zero value chooses the first.
type Paging struct {
	Limit PageSize `query:"limit" schema:"minimum: 1, maximum: 1000, default: 100"`
	// The next of the page before.
	Cursor string `query:"cursor"`
}

// PageSize is how many items a page may have. Zero stands for the default, so no text can give it.
type PageSize int

// UnmarshalText implements encoding.TextUnmarshaler.
func (size *PageSize) UnmarshalText(text []byte) error {
	n, err := strconv.Atoi(string(text))
	if err != nil || n == 0 {
		return errBadPageSize
	}
	*size = PageSize(n)
	return nil
}

func (p Paging) validate() error {
	if _, err := base64.RawURLEncoding.DecodeString(p.Cursor); err != nil {
		return errBadCursor
	}
	if p.Limit < 0 || p.Limit > MaxPageSize {
		return errBadPageSize
	}
	return nil
}

func (p Paging) size() int { return cmp.Or(int(p.Limit), defaultPageSize) }

// position returns what newPage has put in the cursor.
func (p Paging) position() string {
	position, _ := base64.RawURLEncoding.DecodeString(p.Cursor) // validate has checked it
	return string(position)
}

// newPage takes the position at which the next page starts, or "".
func newPage[T any](items []T, next string) Page[T] {
	return Page[T]{Items: orEmpty(items), Next: base64.RawURLEncoding.EncodeToString([]byte(next))}
}

// cutPage sorts a whole list by its items' positions, and returns one page of it. Of two
// items in one position, it keeps the later.
func cutPage[T any](all []T, p Paging, positionOf func(T) string) (page []T, next string) {
	after := p.position()
	byPosition := make(map[string]T)
	for _, item := range all {
		if position := positionOf(item); position > after {
			byPosition[position] = item
		}
	}
	sorted := mapped(slices.Sorted(maps.Keys(byPosition)), func(position string) T { return byPosition[position] })
	return firstPage(sorted, p, positionOf)
}

// firstPage returns as many of a list's items as a page has room for. If more follow, next is the
// position of the page's last item.
func firstPage[T any](items []T, p Paging, positionOf func(T) string) (page []T, next string) {
	if len(items) <= p.size() {
		return items, ""
	}
	return items[:p.size()], positionOf(items[p.size()-1])
}

// latestFirst returns a position for a time. The zero time comes last.
func latestFirst(t time.Time) string {
	return fmt.Sprintf("%016x", math.MaxInt64-max(t.UnixMilli(), 0))
}

// mapped returns what f makes of each item. The result is never nil, which JSON would show as null.
func mapped[S, T any](items []S, f func(S) T) []T {
	results := make([]T, len(items))
	for i, item := range items {
		results[i] = f(item)
	}
	return results
}

// orEmpty returns a copy of a list that is never nil.
func orEmpty[T any](items []T) []T { return append([]T{}, items...) }
