package redis

import (
	"strconv"
	"sync"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

// chargeReceipts lets Redis know a charge that it has made already, however late that is
// sent again, and without keeping something for every charge.
//
// This process has a few places in each shard, and each is a key that holds the serial
// number of the last charge made under it. A charge takes a free place and the next
// number, and is made only if its number is higher. The place is free again once Redis has
// acknowledged the charge. So there are as many places as charges were ever in doubt at once.
type chargeReceipts struct {
	mu sync.Mutex
	// busy holds the serial number of the charge that has each place, or zero.
	busy   []int64
	free   []int
	serial int64
}

// receiptArgs returns the key and the number that charge.lua takes.
func (s *Store) receiptArgs(h *billing.Hold) (key string, serial int64) {
	sh := shard.Of(h.Account)
	if r := &s.charges[sh]; h.Receipt.Serial == 0 {
		r.mu.Lock()
		defer r.mu.Unlock()
		place := len(r.busy)
		if n := len(r.free); n > 0 {
			place, r.free = r.free[n-1], r.free[:n-1]
		} else {
			r.busy = append(r.busy, 0)
		}
		r.serial++
		r.busy[place], h.Receipt = r.serial, billing.Receipt{Place: place, Serial: r.serial}
	}
	return s.key(sh, "c:"+s.id+":"+strconv.Itoa(h.Receipt.Place)), h.Receipt.Serial
}

// freeReceipt is called once Redis has answered a charge.
func (s *Store) freeReceipt(h *billing.Hold) {
	r := &s.charges[shard.Of(h.Account)]
	r.mu.Lock()
	defer r.mu.Unlock()
	if place := h.Receipt.Place; h.Receipt.Serial > 0 && r.busy[place] == h.Receipt.Serial {
		r.busy[place], r.free = 0, append(r.free, place)
	}
}
