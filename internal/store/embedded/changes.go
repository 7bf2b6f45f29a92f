package embedded

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// bucket names a bucket of the file. A slash divides one that is inside another.
type bucket string

// inner returns the name of a bucket in b, or in the file itself if b is "".
func (b bucket) inner(name []byte) bucket {
	if b == "" {
		return bucket(name)
	}
	return b + "/" + bucket(name)
}

// sequenceKey, which no record can have, stands for a bucket's sequence number.
const sequenceKey = ""

// changes are values by bucket and key. A nil value is a deletion.
type changes map[bucket]map[string][]byte

func (c changes) set(b bucket, key string, value []byte) {
	values := c[b]
	if values == nil {
		values = make(map[string][]byte)
		c[b] = values
	}
	values[key] = value
}

func (c changes) add(later changes) {
	for b, values := range later {
		for key, value := range values {
			c.set(b, key, value)
		}
	}
}

// maxIdleChanges bounds the room that a bucket's map keeps once it is cleared.
const maxIdleChanges = 1 << 14

func (c changes) clear() {
	for b, values := range c {
		if len(values) > maxIdleChanges {
			delete(c, b)
		}
		clear(values)
	}
}

// appendTo appends, for each bucket, its name, how many changes it has, and each one's key and
// value. Each text follows its length, but a value's is one more, or zero for a deletion.
func (c changes) appendTo(out []byte) []byte {
	for b, values := range c {
		if len(values) == 0 {
			continue
		}
		out = binary.AppendUvarint(append(binary.AppendUvarint(out, uint64(len(b))), b...), uint64(len(values)))
		for key, value := range values {
			if out = append(binary.AppendUvarint(out, uint64(len(key))), key...); value == nil {
				out = append(out, 0)
			} else {
				out = append(binary.AppendUvarint(out, uint64(len(value))+1), value...)
			}
		}
	}
	return out
}

// decode adds what appendTo wrote. The values refer to in.
func (c changes) decode(in []byte) error {
	whole := true
	number := func() uint64 {
		n, size := binary.Uvarint(in)
		in, whole = in[max(size, 0):], whole && size > 0
		return n
	}
	text := func(n uint64) (text []byte) {
		if whole = whole && n <= uint64(len(in)); whole {
			text, in = in[:n:n], in[n:]
		}
		return text
	}
	for whole && len(in) > 0 {
		b := bucket(text(number()))
		for count := number(); whole && count > 0; count-- {
			var value []byte
			key := string(text(number()))
			if n := number(); n > 0 {
				value = text(n - 1)
			}
			c.set(b, key, value)
		}
	}
	if !whole {
		return errors.New("a commit is cut short")
	}
	return nil
}

// fillOf returns how full a bucket's pages are left when they split.
func fillOf(name bucket, changed int) float64 {
	const bulk = 100
	switch outer, _, _ := strings.Cut(string(name), "/"); {
	case slices.Contains([]bucket{doneBucket, eventBucket, blockBucket}, bucket(outer)):
		return 1 // nothing is inserted into their earlier pages
	case changed >= bulk:
		return 0.9
	default:
		return bolt.DefaultFillPercent
	}
}

func createBucket(tx *bolt.Tx, name bucket) (*bolt.Bucket, error) {
	outer, inner, nested := strings.Cut(string(name), "/")
	b, err := tx.CreateBucketIfNotExists([]byte(outer))
	if err != nil || !nested {
		return b, err
	}
	return b.CreateBucketIfNotExists([]byte(inner))
}

// findBucket returns nil for one that nothing has been written to.
func findBucket(tx *bolt.Tx, name bucket) *bolt.Bucket {
	outer, inner, nested := strings.Cut(string(name), "/")
	b := tx.Bucket([]byte(outer))
	if b == nil || !nested {
		return b
	}
	return b.Bucket([]byte(inner))
}
