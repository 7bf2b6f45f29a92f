package room

import (
	"cmp"
	"math/bits"
	"slices"
	"time"
)

// recordOverhead is about what a store needs for a record, besides its operation and its response.
const recordOverhead = 400

// Record is what is counted of a stored operation.
type Record struct {
	// Owner is whose share it takes. Account is empty if the owner is an address.
	Owner, Account string
	// Length is the length of its encoded operation and response.
	Length  int
	Expires time.Time
}

// Bytes returns what the record counts for.
func (r Record) Bytes() int64 { return int64(r.Length) + recordOverhead }

// Part is the bytes that have all expired by a time, which is in Unix milliseconds.
type Part struct{ Expires, Bytes int64 }

// Holding is what an owner has stored, in the order of expiry. It falls as time passes, so
// nobody has to be told when a record expires.
type Holding []Part

// With adds a record. Its expiry is put off by up to a sixteenth of its life, so that the
// records of one TTL make at most 32 parts.
func (h Holding) With(r Record, now time.Time) Holding {
	life := r.Expires.Sub(now).Milliseconds()
	if life <= 0 {
		return h
	}
	step := int64(1) << bits.Len64(uint64(life/32)) // the least power of two that is above a 32nd of the life
	roundedUp := (r.Expires.UnixMilli() + step - 1) / step * step
	return h.withPart(Part{Expires: roundedUp, Bytes: r.Bytes()})
}

func (h Holding) withPart(p Part) Holding {
	i, found := slices.BinarySearchFunc(h, p, func(a, b Part) int { return cmp.Compare(a.Expires, b.Expires) })
	if !found {
		return slices.Insert(h, i, p)
	}
	h[i].Bytes += p.Bytes
	return h
}

// Plus adds the parts of another holding, which may be in any order.
func (h Holding) Plus(other Holding) Holding {
	for _, p := range other {
		h = h.withPart(p)
	}
	return h
}

// unexpired returns the parts that have not expired by a time.
func (h Holding) unexpired(now time.Time) Holding {
	for len(h) > 0 && h[0].Expires <= now.UnixMilli() {
		h = h[1:]
	}
	return h
}

// At returns the bytes that have not expired by a time.
func (h Holding) At(now time.Time) (bytes int64) {
	for _, p := range h.unexpired(now) {
		bytes += p.Bytes
	}
	return bytes
}

// Census is the holding of each owner, as it is found by reading records.
type Census map[string]Holding

// Add counts a record.
func (c Census) Add(r Record, now time.Time) { c[r.Owner] = c[r.Owner].With(r, now) }
