package embedded

import (
	"encoding/binary"
	"fmt"
	"math"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// batch is a commit that jobs share. A job must do all its checks before its first
// change, and may be run again in another batch.
type batch struct {
	// The view's first layer holds the batch's own changes.
	view
	// now is in Unix milliseconds.
	now    int64
	writer *writer
	// routes stay the same for the whole commit.
	routes []*outbox.Route

	// bytes is about the size of the changes, and zero if there are none.
	bytes int
	err   error
	// committed and undoes are the functions that onCommit and onFailure were given.
	committed, undoes []func()
	// settled holds the expiry of each record that became done in this batch.
	settled map[idempotency.ID]int64
	// books are the books that the batch has opened.
	books []*book
}

// fail keeps the batch from being committed, unless err is nil. The first error is kept.
func (b *batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

// put keeps value, which must not change afterwards.
func (b *batch) put(in bucket, key, value []byte) {
	// What bbolt would refuse must not reach the log, or no checkpoint could be made again.
	if len(key) == 0 || len(key) > bolt.MaxKeySize || len(value) > bolt.MaxValueSize {
		const format = "a record of %s cannot have a key of %d bytes and a value of %d"
		b.fail(fmt.Errorf(format, in, len(key), len(value)))
	} else if value == nil {
		value = []byte{} // since nil is a deletion
	}
	b.set(in, key, value)
}

func (b *batch) delete(in bucket, key []byte) {
	if len(key) > 0 {
		b.set(in, key, nil)
	}
}

func (b *batch) set(in bucket, key, value []byte) {
	b.layers[0].set(in, string(key), value)
	b.bytes += 1 + len(key) + len(value)
}

// nextKey returns a bucket's next sequence number, as a key.
func (b *batch) nextKey(in bucket) []byte {
	key := binary.BigEndian.AppendUint64(nil, b.sequence(in)+1)
	b.set(in, []byte(sequenceKey), key)
	return key
}

// onCommit calls f once the batch is on disk, before any of its jobs returns.
func (b *batch) onCommit(f func()) { b.committed = append(b.committed, f) }

// onFailure calls f if the batch is not committed, before any job is run again.
func (b *batch) onFailure(f func()) { b.undoes = append(b.undoes, f) }

// admit returns an error unless there is room for a new operation.
func (b *batch) admit() error { return b.writer.admitBelow(b.writer.maxSize.Load()) }

// admitSmall is admit for new work that max_size does not stop. It must still leave the
// disk's reserve to settlements and revocations.
func (b *batch) admitSmall() error { return b.writer.admitBelow(math.MaxInt64) }
