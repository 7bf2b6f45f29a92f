package embedded

import (
	"encoding/binary"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// windowBucket holds the rate windows as they were at the last clean stop, as a
// sequence of CBOR limit.Logs.
const windowBucket bucket = "windows"

func (s *Store) saveWindows(u *update) error {
	windows, err := u.replaceBucket(windowBucket)
	if err != nil {
		return err
	}
	windows.FillPercent = 1
	s.Sweep()
	var n uint64
	for log := range s.Logs() {
		value, err := cbor.Marshal(log)
		if err != nil {
			return err
		}
		n++
		if err := u.set(windowBucket, windows, binary.BigEndian.AppendUint64(nil, n), value); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) loadWindows(v *view) error {
	for _, value := range v.from(windowBucket, "") {
		var log limit.Log
		if err := cbor.Unmarshal(value, &log); err != nil {
			return fmt.Errorf("a rate window is damaged: %w", err)
		}
		s.Restore(log)
	}
	return nil
}
