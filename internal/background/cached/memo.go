package cached

import "sync"

// Memo remembers the results of a function that depends only on its argument. It forgets them
// all once it has Max, which only costs the work of finding them again.
type Memo[K comparable, V any] struct {
	Find func(K) V
	Max  int

	mu      sync.Mutex
	results map[K]V
}

// Get returns the result for an argument.
func (m *Memo[K, V]) Get(key K) V {
	m.mu.Lock()
	result, known := m.results[key]
	m.mu.Unlock()
	if known {
		return result
	}
	result = m.Find(key)

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.results == nil || len(m.results) >= m.Max {
		m.results = make(map[K]V)
	}
	m.results[key] = result
	return result
}
