package embedded

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// view is the store at one moment: the file, under the changes that it lacks. What it
// returns is valid while the view is, and must not be changed.
type view struct {
	tx *bolt.Tx
	// layers has the newest changes first. Either may be nil.
	layers [2]changes

	// The last bucket that was looked for, since bbolt would open it anew each time.
	lastName bucket
	last     *bolt.Bucket
	// sorted, unless nil, keeps what added has found, for layers that do not change.
	sorted map[bucket][]string
}

func (v *view) inFile(b bucket) *bolt.Bucket {
	if v.lastName != b {
		v.lastName = b
		v.last = findBucket(v.tx, b)
	}
	return v.last
}

func (v *view) changed(b bucket, key []byte) (value []byte, ok bool) {
	for _, layer := range v.layers {
		if value, ok := layer[b][string(key)]; ok {
			return value, true
		}
	}
	return nil, false
}

// get returns nil for a key that has no value.
func (v *view) get(b bucket, key []byte) []byte {
	if value, ok := v.changed(b, key); ok {
		return value
	}
	if stored := v.inFile(b); stored != nil {
		return stored.Get(key)
	}
	return nil
}

// sequence returns the last number that a bucket has given out.
func (v *view) sequence(b bucket) uint64 {
	if value, ok := v.changed(b, []byte(sequenceKey)); ok {
		return binary.BigEndian.Uint64(value)
	}
	if stored := v.inFile(b); stored != nil {
		return stored.Sequence()
	}
	return 0
}

// from yields a bucket's keys and values in order, from a key on.
func (v *view) from(b bucket, first string) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		var cursor *bolt.Cursor
		var key, value []byte
		if stored := v.inFile(b); stored != nil {
			cursor = stored.Cursor()
			key, value = cursor.Seek([]byte(first))
		}
		// The file's keys and the layers' keys are both in order, and are merged.
		added := v.added(b, first)
		for key != nil || len(added) > 0 {
			if len(added) > 0 && (key == nil || added[0] < string(key)) {
				next := []byte(added[0])
				added = added[1:]
				if !yield(next, v.get(b, next)) {
					return
				}
				continue
			}
			if _, changed := v.changed(b, key); !changed && !yield(key, value) {
				return
			}
			key, value = cursor.Next()
		}
	}
}

// added returns, in order, the keys from first on whose values are in the layers.
func (v *view) added(b bucket, first string) []string {
	keys, known := v.sorted[b]
	if !known {
		for _, layer := range v.layers {
			for key, value := range layer[b] {
				if value != nil && key != sequenceKey && (key >= first || v.sorted != nil) {
					keys = append(keys, key)
				}
			}
		}
		slices.Sort(keys)
		keys = slices.DeleteFunc(slices.Compact(keys), func(key string) bool { return v.get(b, []byte(key)) == nil })
	}
	if v.sorted != nil {
		v.sorted[b] = keys
	}
	start, _ := slices.BinarySearch(keys, first)
	return keys[start:]
}

// under is from, for the keys that have a prefix and come after another, which may be "".
func (v *view) under(b bucket, prefix, after string) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for key, value := range v.from(b, max(prefix, after+"\x00")) {
			if !bytes.HasPrefix(key, []byte(prefix)) || !yield(key, value) {
				return
			}
		}
	}
}

// accounts yields the accounts of a bucket whose keys are an account, a NUL and more. It
// skips from each to the next.
func (v *view) accounts(b bucket) iter.Seq[string] {
	return func(yield func(string) bool) {
		next := ""
		for {
			key, found := v.firstKey(b, next)
			if !found {
				return
			}
			account, _, _ := strings.Cut(key, "\x00")
			if !yield(account) {
				return
			}
			next = account + "\x01"
		}
	}
}

// firstKey returns the first of a bucket's keys from a key on.
func (v *view) firstKey(b bucket, from string) (key string, found bool) {
	for key := range v.from(b, from) {
		return string(key), true
	}
	return "", false
}

// keysWhile returns copies of up to n of a bucket's first keys, for as long as ok holds.
func (v *view) keysWhile(b bucket, n int, ok func(key []byte) bool) (keys [][]byte) {
	for key := range v.from(b, "") {
		if len(keys) == n || !ok(key) {
			break
		}
		keys = append(keys, bytes.Clone(key))
	}
	return keys
}

// inside returns the buckets that are in another, in order.
func (v *view) inside(outer bucket) (names []bucket) {
	if stored := v.inFile(outer); stored != nil {
		_ = stored.ForEachBucket(func(name []byte) error { // which fails only if this does
			names = append(names, outer+"/"+bucket(name))
			return nil
		})
	}
	for _, layer := range v.layers {
		for name := range layer {
			if strings.HasPrefix(string(name), string(outer)+"/") {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
