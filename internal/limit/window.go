package limit

import "slices"

// Entry is Count admissions, the latest of them at At (Unix microseconds).
type Entry struct {
	_     struct{} `cbor:",toarray"`
	At    int64
	Count int64
}

// window is the log of one counter for one length of window. Times and lengths
// are microseconds. The Redis store's spend.lua is its twin.
type window struct {
	entries []Entry // oldest first
	used    int64   // the sum of their counts
}

// expire drops the admissions that have left the window.
func (w *window) expire(now, length int64) {
	for len(w.entries) > 0 && w.entries[0].At+length <= now {
		w.used -= w.entries[0].Count
		w.entries = w.entries[1:]
	}
}

func (w *window) admit(now, length, cost int64) {
	w.used += cost
	if n := len(w.entries); n > 0 && entryIndex(w.entries[n-1].At, length) >= entryIndex(now, length) {
		last := &w.entries[n-1]
		last.At = max(last.At, now)
		last.Count += cost
		return
	}
	w.entries = append(w.entries, Entry{At: now, Count: cost})
}

// retract takes back cost that was admitted at the given time.
func (w *window) retract(at, length, cost int64) {
	for i, e := range slices.Backward(w.entries) {
		if entryIndex(e.At, length) != entryIndex(at, length) {
			continue
		}
		cost = min(cost, e.Count)
		w.used -= cost
		w.entries[i].Count -= cost
		if cost == e.Count {
			w.entries = slices.Delete(w.entries, i, i+1)
		}
		return
	}
}

// until returns how long it takes for n of the logged admissions to leave the
// window: zero if n is not positive, and the whole window if it holds fewer.
func (w *window) until(n, now, length int64) int64 {
	if n <= 0 {
		return 0
	}
	for _, e := range w.entries {
		n -= e.Count
		if n <= 0 {
			return e.At + length - now
		}
	}
	return length
}

func (w *window) idle(now, length int64) bool {
	return len(w.entries) == 0 || w.entries[len(w.entries)-1].At+length <= now
}

func entryIndex(at, length int64) int64 { return at / (length / Slots) }
