package embedded

import (
	"encoding/binary"
	"maps"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// update is a transaction that keeps the file's digest in step. Every write to the file goes
// through an update, or the next start would take it for damage.
type update struct {
	tx     *bolt.Tx
	digest digest
}

// apply makes changes in the order of their keys, which bbolt is quickest at.
func (u *update) apply(c changes) error {
	for name, values := range c {
		if len(values) == 0 {
			continue
		}
		b, err := createBucket(u.tx, name)
		if err != nil {
			return err
		}
		b.FillPercent = fillOf(name, len(values))
		for _, key := range slices.Sorted(maps.Keys(values)) {
			if err := u.set(name, b, []byte(key), values[key]); err != nil {
				return err
			}
		}
	}
	return nil
}

// set makes one change to b, which has that name.
func (u *update) set(name bucket, b *bolt.Bucket, key, value []byte) error {
	if string(key) == sequenceKey {
		sequence := binary.BigEndian.Uint64(value)
		u.digest += digestOfSequence(name, sequence) - digestOfSequence(name, b.Sequence())
		return b.SetSequence(sequence)
	}
	old := b.Get(key)
	if old != nil {
		u.digest -= digestOf(name, key, old)
	}
	switch {
	case value != nil:
		u.digest += digestOf(name, key, value)
		return b.Put(key, value)
	case old != nil:
		return b.Delete(key)
	default: // as with most open operations, which come and go between two checkpoints
		return nil
	}
}

// replaceBucket empties a bucket, and returns it. The bucket must be neither nested nor have buckets in it.
func (u *update) replaceBucket(name bucket) (*bolt.Bucket, error) {
	if old := findBucket(u.tx, name); old != nil {
		u.digest -= digestOfSequence(name, old.Sequence())
		for key, value := range (&view{tx: u.tx}).from(name, "") {
			u.digest -= digestOf(name, key, value)
		}
		if err := u.tx.DeleteBucket([]byte(name)); err != nil {
			return nil, err
		}
	}
	return createBucket(u.tx, name)
}
