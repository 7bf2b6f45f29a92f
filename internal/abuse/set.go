package abuse

import (
	"encoding/binary"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
)

// Capacity bounds the blocks of each kind that an operator can add.
var Capacity = map[Kind]int{IP: 5_000_000, User: 1_000_000, Agent: 10_000}

// maxSoft bounds the soft blocks in memory. Past it, logins are still refused by their counters.
const maxSoft = 250_000

// Set answers, exactly and from memory, whether something is blocked. The zero
// value is empty. It may be read concurrently while nothing is added.
type Set struct {
	// ranges holds a table for each family and length of prefix in use.
	ranges        []rangeTable
	agents, users map[string]deadline
	soft          map[Target]int64
	// lifted holds the people whose blocks an operator has lifted, which a store goes on naming for a time.
	lifted map[Target]int64
}

// deadline is in Unix seconds. With keys of eight bytes, it keeps a million ranges under 32 MB.
type deadline uint32

type rangeTable struct {
	is4   bool
	bits  int
	until map[[2]uint32]deadline
}

func (t *rangeTable) key(addr netip.Addr) [2]uint32 {
	bytes := addr.As16()
	high := binary.BigEndian.Uint64(bytes[:])
	if t.is4 {
		high = uint64(binary.BigEndian.Uint32(bytes[12:])) << 32
	}
	high &^= math.MaxUint64 >> t.bits
	return [2]uint32{uint32(high >> 32), uint32(high)}
}

func record[K comparable, V any](m *map[K]V, key K, until V, lifted bool) {
	if *m == nil {
		*m = make(map[K]V)
	}
	if lifted {
		delete(*m, key)
	} else {
		(*m)[key] = until
	}
}

// Add takes in the latest word on a target.
func (s *Set) Add(b Block) {
	until := deadline(math.MaxUint32)
	if b.Until != 0 {
		until = deadline((b.Until + 999) / 1000)
	}
	switch {
	case b.Soft:
		noRoom := len(s.soft) >= maxSoft && s.soft[b.Target] == 0
		record(&s.soft, b.Target, b.Until, b.Lifted || noRoom)
		if b.Lifted && b.Account() != "" {
			record(&s.lifted, b.Target, b.Until, b.Until < time.Now().UnixMilli())
		}
	case b.Kind == Agent:
		record(&s.agents, b.Value, until, b.Lifted)
	case b.Kind == User:
		record(&s.users, b.Value, until, b.Lifted)
	case b.Kind == IP:
		if prefix, err := netaddr.ParseRange(b.Value); err == nil {
			table := s.table(widen(prefix))
			record(&table.until, table.key(prefix.Addr()), until, b.Lifted)
		}
	}
}

func (s *Set) table(p netip.Prefix) *rangeTable {
	i := slices.IndexFunc(s.ranges, func(t rangeTable) bool { return t.is4 == p.Addr().Is4() && t.bits == p.Bits() })
	if i < 0 {
		i = len(s.ranges)
		s.ranges = append(s.ranges, rangeTable{is4: p.Addr().Is4(), bits: p.Bits()})
	}
	return &s.ranges[i]
}

func (d deadline) after(now time.Time) bool { return int64(d) > now.Unix() }

// Listed returns which of an address and a User-Agent is blocked, or "". addr must be unmapped.
func (s *Set) Listed(addr netip.Addr, agent string, now time.Time) Kind {
	for i := range s.ranges {
		if t := &s.ranges[i]; addr.IsValid() && t.is4 == addr.Is4() && t.until[t.key(addr)].after(now) {
			return IP
		}
	}
	if len(s.agents) > 0 {
		const longestAgent = 1024 // bounds the work of a search
		agent = strings.ToLower(agent[:min(len(agent), longestAgent)])
		for part, until := range s.agents {
			if strings.Contains(agent, part) && until.after(now) {
				return Agent
			}
		}
	}
	return ""
}

// blockedFor returns how long a target stays blocked, which is not positive if it is not.
func (s *Set) blockedFor(t Target, now time.Time) time.Duration {
	var until deadline
	switch {
	case t.Soft:
		return time.Duration(s.soft[t]-now.UnixMilli()) * time.Millisecond
	case t.Kind == Agent:
		until = s.agents[t.Value]
	case t.Kind == User:
		until = s.users[t.Value]
	case t.Kind == IP:
		prefix, _ := netaddr.ParseRange(t.Value)
		for i := range s.ranges {
			if table := &s.ranges[i]; table.is4 == prefix.Addr().Is4() && table.bits == prefix.Bits() {
				until = table.until[table.key(prefix.Addr())]
			}
		}
	}
	return time.Unix(int64(until), 0).Sub(now)
}

func (s *Set) count(kind Kind) (n int) {
	switch kind {
	case Agent:
		n = len(s.agents)
	case User:
		n = len(s.users)
	case IP:
		for _, t := range s.ranges {
			n += len(t.until)
		}
	}
	return n
}

func (s *Set) sweepSoft(now time.Time) {
	maps.DeleteFunc(s.soft, func(_ Target, until int64) bool { return until <= now.UnixMilli() })
}
