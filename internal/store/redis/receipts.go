package redis

import (
	"slices"
	"strconv"
	"sync"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// chargeReceipts lets Redis know a charge that it has made already, however late that is
// sent again, and without keeping something for every charge.
//
// This process has a few places in each shard, and each is a key that holds the serial
// number of the last charge made under it. A charge takes a free place and the next
// number, and is made only if its number is higher. The place is free again once Redis has
// acknowledged the charge. So there are as many places as charges were ever in doubt at once.
type chargeReceipts struct {
	mu     sync.Mutex
	places []receiptPlace
	serial int64
}

type receiptPlace struct {
	key string
	// serial is the number of the charge that has the place, or zero.
	serial int64
}

// receiptArgs returns the key and the number that settle.lua takes.
func (s *Store) receiptArgs(h *ledger.Hold) (key string, serial int64) {
	sh := shard.Of(h.Account)
	r := &s.charges[sh]
	r.mu.Lock()
	defer r.mu.Unlock()
	if h.Receipt.Serial == 0 {
		place := slices.IndexFunc(r.places, func(p receiptPlace) bool { return p.serial == 0 })
		if place < 0 {
			place = len(r.places)
			r.places = append(r.places, receiptPlace{key: s.key(sh, "c:"+s.id+":"+strconv.Itoa(place))})
		}
		r.serial++
		r.places[place].serial = r.serial
		h.Receipt = ledger.Receipt{Place: place, Serial: r.serial}
	}
	if h.Receipt.Serial < 0 { // which no place could take for new
		return s.key(sh, "c:"+s.id+":0"), h.Receipt.Serial
	}
	return r.places[h.Receipt.Place].key, h.Receipt.Serial
}

// freeReceipt is called once Redis has answered a charge.
func (s *Store) freeReceipt(h *ledger.Hold) {
	r := &s.charges[shard.Of(h.Account)]
	r.mu.Lock()
	defer r.mu.Unlock()
	place := h.Receipt.Place
	if h.Receipt.Serial > 0 && r.places[place].serial == h.Receipt.Serial {
		r.places[place].serial = 0
	}
}
