package embedded

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

const (
	// openBucket holds the operations that are running or unknown, by ID. It is small.
	openBucket bucket = "operations_open"
	// doneBucket holds the finished operations, by expiry and then ID. That is their order of
	// arrival, so a commit touches only the last pages, and expiry only the first.
	doneBucket bucket = "operations_done"
)

// record is a stored operation. Its encoding is its fields in order, with the
// length of the operation before it. Times are Unix milliseconds.
type record struct {
	state idempotency.State
	token idempotency.Token
	// leaseEnds is zero once an event has said that the outcome is unknown.
	leaseEnds int64
	expires   int64
	operation []byte
	response  []byte
}

const recordHeader = 1 + len(idempotency.Token{}) + 8 + 8 + 4

func (r record) encode() []byte {
	b := make([]byte, 0, recordHeader+len(r.operation)+len(r.response))
	b = append(b, byte(r.state))
	b = append(b, r.token[:]...)
	b = binary.BigEndian.AppendUint64(b, uint64(r.leaseEnds))
	b = binary.BigEndian.AppendUint64(b, uint64(r.expires))
	b = binary.BigEndian.AppendUint32(b, uint32(len(r.operation)))
	b = append(b, r.operation...)
	return append(b, r.response...)
}

// decodeRecord returns a record that refers to b.
func decodeRecord(b []byte) (record, error) {
	cutShort := func() error {
		return fmt.Errorf("the record of an operation is damaged: it ends after %d bytes", len(b))
	}
	if len(b) < recordHeader {
		return record{}, cutShort()
	}
	numbers, rest := b[1+len(idempotency.Token{}):], b[recordHeader:]
	operationLength := binary.BigEndian.Uint32(numbers[16:])
	if uint64(len(rest)) < uint64(operationLength) {
		return record{}, cutShort()
	}
	return record{
		state:     idempotency.State(b[0]),
		token:     idempotency.Token(b[1:]),
		leaseEnds: int64(binary.BigEndian.Uint64(numbers)),
		expires:   int64(binary.BigEndian.Uint64(numbers[8:])),
		operation: rest[:operationLength],
		response:  rest[operationLength:],
	}, nil
}

func (r record) stateAt(now int64) idempotency.State {
	if r.state == idempotency.Running && r.leaseEnds <= now {
		return idempotency.Unknown
	}
	return r.state
}

// owesLapseEvent reports whether the outcome has become unknown with no event to say so.
func (r record) owesLapseEvent(now int64) bool {
	return r.leaseEnds != 0 && r.stateAt(now) == idempotency.Unknown
}

func (r record) export(id idempotency.ID, now int64) (*idempotency.Record, error) {
	return idempotency.DecodeRecord(id, r.token[:], r.stateAt(now), r.operation, r.response)
}

func doneKey(id idempotency.ID, expires int64) []byte {
	key := make([]byte, 0, 8+len(id))
	key = binary.BigEndian.AppendUint64(key, uint64(expires))
	return append(key, id[:]...)
}

func splitDoneKey(key []byte) (id idempotency.ID, expires int64) {
	return idempotency.ID(key[8:]), int64(binary.BigEndian.Uint64(key))
}

// doneIndex finds a record in doneBucket: it maps an ID to its expiry.
type doneIndex struct {
	mu      sync.RWMutex
	expires map[idempotency.ID]int64
}

func (x *doneIndex) load(v *view) {
	x.expires = make(map[idempotency.ID]int64)
	for key := range v.from(doneBucket, "") {
		id, expires := splitDoneKey(key)
		x.expires[id] = expires
	}
}

// get returns zero for an ID that has no record.
func (x *doneIndex) get(id idempotency.ID) int64 {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.expires[id]
}

func (x *doneIndex) add(settled map[idempotency.ID]int64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for id, expires := range settled {
		x.expires[id] = expires
	}
}

// keysIn returns the keys of a shard's records.
func (x *doneIndex) keysIn(sh shard.Shard) (keys [][]byte) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	for id, expires := range x.expires {
		if id.Shard() == sh {
			keys = append(keys, doneKey(id, expires))
		}
	}
	return keys
}

// remove forgets the records with these keys, unless a later record has the same ID.
func (x *doneIndex) remove(keys [][]byte) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, key := range keys {
		if id, expires := splitDoneKey(key); x.expires[id] == expires {
			delete(x.expires, id)
		}
	}
}

// orphanRunning marks every running operation unknown. Only one process has the
// file at a time, so their owners are dead.
func orphanRunning(b *batch) error {
	for id, value := range b.from(openBucket, "") {
		if r, err := decodeRecord(value); err == nil && r.state == idempotency.Running {
			r.state = idempotency.Unknown
			b.put(openBucket, id, r.encode())
		}
	}
	return nil
}
