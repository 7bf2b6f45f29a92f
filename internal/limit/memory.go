package limit

import (
	"context"
	"errors"
	"iter"
	"maps"
	"sync"
	"time"
)

const (
	memoryShards = 256
	// maxWindows bounds a Memory. A live window cannot be dropped without
	// letting its caller past the limit, so new callers are turned away instead.
	maxWindows = 4 << 20
)

// ErrFull is returned for a new caller when no more windows can be kept.
var ErrFull = errors.New("the limiter is counting as many callers as it can")

// Memory is a Store inside this process. Call Sweep regularly.
type Memory struct {
	now    func() time.Time
	shards [memoryShards]memoryShard
}

type memoryShard struct {
	mu      sync.Mutex
	windows map[windowKey]window
	owners  ownerCounts
	peak    int // the most windows that the map has held: Go's maps never shrink
}

type windowKey struct {
	counter Counter
	length  int64
}

// NewMemory returns an empty Memory that tells the time with now.
func NewMemory(now func() time.Time) *Memory {
	m := &Memory{now: now}
	for i := range m.shards {
		m.shards[i].windows = make(map[windowKey]window)
	}
	return m
}

// SteadyClock returns a clock that starts at the time of day and does not jump
// when that is set, which would open or shut every window.
func SteadyClock() func() time.Time {
	start := time.Now()
	return func() time.Time { return start.Add(time.Since(start)) }
}

func (m *Memory) lock(c Counter) *memoryShard {
	sh := &m.shards[c[0]]
	sh.mu.Lock()
	return sh
}

// Spend implements Store.
func (m *Memory) Spend(_ context.Context, s Spend) (Decision, error) {
	sh := m.lock(s.Counter)
	defer sh.mu.Unlock()

	now := m.now().UnixMicro()
	d := Decision{Allowed: true, At: time.UnixMicro(now)}
	room := s.room()
	var windows [MaxLimits]window
	for i, l := range s.Limits {
		w, known := sh.windows[windowKey{s.Counter, l.Window.Microseconds()}]
		if !known {
			if err := sh.owners.check(s.Owner, len(sh.windows), room); err != nil {
				return Decision{}, err
			}
		}
		w.expire(now, l.Window.Microseconds())
		d.Allowed = d.Allowed && w.used+s.Cost <= l.Requests
		windows[i] = w
	}
	for i, l := range s.Limits {
		w, length := &windows[i], l.Window.Microseconds()
		excess := w.used + s.Cost - l.Requests
		if d.Allowed {
			if s.Cost > 0 {
				w.admit(now, length, s.Cost)
				sh.put(windowKey{s.Counter, length}, *w, s.Owner, room)
			}
			excess = min(w.used, 1)
		}
		d.Observe(l, w.used, time.Duration(w.until(excess, now, length))*time.Microsecond)
	}
	return d, nil
}

// room returns how many windows a shard may have and still open a window for s.
func (s *Spend) room() int {
	const all = maxWindows / memoryShards
	switch {
	case s.Expendable:
		return all / 2
	case s.ByPlaceholder:
		return all * 3 / 4
	default:
		return all
	}
}

func (sh *memoryShard) put(key windowKey, w window, owner string, room int) {
	before := len(sh.windows)
	sh.windows[key] = w
	if len(sh.windows) > before && isCrowded(before, room) && owner != "" {
		sh.owners.add(key, owner)
	}
}

func (sh *memoryShard) remove(key windowKey) {
	delete(sh.windows, key)
	sh.owners.remove(key)
}

// Unspend implements Store.
func (m *Memory) Unspend(_ context.Context, s Spend, at time.Time) error {
	sh := m.lock(s.Counter)
	defer sh.mu.Unlock()
	for _, l := range s.Limits {
		key := windowKey{s.Counter, l.Window.Microseconds()}
		if w, ok := sh.windows[key]; ok {
			w.retract(at.UnixMicro(), key.length, s.Cost)
			sh.windows[key] = w
		}
	}
	return nil
}

// ResetLimits implements Store.
func (m *Memory) ResetLimits(_ context.Context, c Counter, limits []Limit) error {
	sh := m.lock(c)
	defer sh.mu.Unlock()
	for _, l := range limits {
		sh.remove(windowKey{c, l.Window.Microseconds()})
	}
	return nil
}

// Sweep forgets the callers whose windows have emptied.
func (m *Memory) Sweep() {
	for i := range m.shards {
		m.shards[i].sweep(m.now().UnixMicro())
	}
}

func (sh *memoryShard) sweep(now int64) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.peak = max(sh.peak, len(sh.windows))
	for key, w := range sh.windows {
		if w.idle(now, key.length) {
			sh.remove(key)
		}
	}
	if len(sh.windows) < sh.peak/2 {
		sh.windows, sh.peak = maps.Collect(maps.All(sh.windows)), len(sh.windows)
	}
}

// Log is one window, in the form in which it is saved.
type Log struct {
	_       struct{} `cbor:",toarray"`
	Counter Counter
	Length  int64 // microseconds
	Entries []Entry
}

// Logs yields every window. A Log is valid only until the next is yielded.
func (m *Memory) Logs() iter.Seq[Log] {
	return func(yield func(Log) bool) {
		for i := range m.shards {
			if !m.shards[i].logs(yield) {
				return
			}
		}
	}
}

func (sh *memoryShard) logs(yield func(Log) bool) bool {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for k, w := range sh.windows {
		if !yield(Log{Counter: k.counter, Length: k.length, Entries: w.entries}) {
			return false
		}
	}
	return true
}

// Restore puts back a window that Logs yielded.
func (m *Memory) Restore(l Log) {
	w := window{entries: l.Entries}
	for _, e := range l.Entries {
		w.used += e.Count
	}
	sh := m.lock(l.Counter)
	defer sh.mu.Unlock()
	sh.windows[windowKey{l.Counter, l.Length}] = w
}
