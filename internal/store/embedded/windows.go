package embedded

import (
	"encoding/binary"
	"fmt"

	"github.com/fxamacker/cbor/v2"
	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// windowBucket holds the rate windows as they were at the last clean stop, as a
// sequence of CBOR limit.Logs.
var windowBucket = []byte("windows")

func (s *Store) saveWindows(tx *bolt.Tx) error {
	if err := tx.DeleteBucket(windowBucket); err != nil {
		return err
	}
	bucket, err := tx.CreateBucket(windowBucket)
	if err != nil {
		return err
	}
	bucket.FillPercent = 1
	s.Sweep()
	var n uint64
	for log := range s.Logs() {
		value, err := cbor.Marshal(log)
		if err != nil {
			return err
		}
		n++
		if err := bucket.Put(binary.BigEndian.AppendUint64(nil, n), value); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) loadWindows(tx *bolt.Tx) error {
	return tx.Bucket(windowBucket).ForEach(func(_, value []byte) error {
		var log limit.Log
		if err := cbor.Unmarshal(value, &log); err != nil {
			return fmt.Errorf("%s has a damaged rate window: %w", tx.DB().Path(), err)
		}
		s.Restore(log)
		return nil
	})
}
