package embedded

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// bucket names a bucket of the file. The name of a nested bucket is "outer/inner".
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

// appendTo appends, for each bucket, its name, how many changes it has, and each change's key and value.
// A name, key or value follows its length. A value's length is written plus one, and zero is a deletion.
func (c changes) appendTo(out []byte) []byte {
	for b, values := range c {
		if len(values) == 0 {
			continue
		}
		out = binary.AppendUvarint(out, uint64(len(b)))
		out = append(out, b...)
		out = binary.AppendUvarint(out, uint64(len(values)))
		for key, value := range values {
			out = binary.AppendUvarint(out, uint64(len(key)))
			out = append(out, key...)
			if value == nil {
				out = append(out, 0)
				continue
			}
			out = binary.AppendUvarint(out, uint64(len(value))+1)
			out = append(out, value...)
		}
	}
	return out
}

// decode adds what appendTo wrote. The values refer to in.
func (c changes) decode(in []byte) error {
	r := changeReader{rest: in}
	for !r.cutShort && len(r.rest) > 0 {
		b := bucket(r.bytes(r.number()))
		for count := r.number(); !r.cutShort && count > 0; count-- {
			key := string(r.bytes(r.number()))
			var value []byte
			if n := r.number(); n > 0 {
				value = r.bytes(n - 1)
			}
			c.set(b, key, value)
		}
	}
	if r.cutShort {
		return errors.New("a commit is cut short")
	}
	return nil
}

// changeReader reads encoded changes. Once it is cutShort, what it returns means nothing.
type changeReader struct {
	rest     []byte
	cutShort bool
}

func (r *changeReader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.cutShort = true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *changeReader) bytes(n uint64) []byte {
	if n > uint64(len(r.rest)) {
		r.cutShort = true
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// fillOf returns how full a bucket's pages are left when they split.
func fillOf(name bucket, changed int) float64 {
	const bulk = 100
	outer, _, _ := strings.Cut(string(name), "/")
	switch {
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

// findBucket returns nil for a bucket that nothing has been written to.
func findBucket(tx *bolt.Tx, name bucket) *bolt.Bucket {
	outer, inner, nested := strings.Cut(string(name), "/")
	b := tx.Bucket([]byte(outer))
	if b == nil || !nested {
		return b
	}
	return b.Bucket([]byte(inner))
}
