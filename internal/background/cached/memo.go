package cached

import "github.com/maypok86/otter/v2"

// Memo remembers the results of a function that depends only on its argument.
type Memo[K comparable, V any] struct {
	find    func(K) V
	results *otter.Cache[K, V]
}

// NewMemo returns a memo of about size results. It keeps those that are asked for most often, so a flood
// of new arguments does not push them out.
func NewMemo[K comparable, V any](size int, find func(K) V) *Memo[K, V] {
	return &Memo[K, V]{find: find, results: otter.Must(&otter.Options[K, V]{MaximumSize: size})}
}

// Get returns the result for an argument.
func (m *Memo[K, V]) Get(key K) V {
	result, known := m.results.GetIfPresent(key)
	if !known {
		result = m.find(key)
		m.results.Set(key, result)
	}
	return result
}
