package share

// Crowds is the rule for a pool that fills slowly, such as the store: its last fifth is kept from an
// owner that holds over a tenth of it.
func Crowds(held, used, size int64) bool { return InLastFifth(used, size) && held > size/10 }

// InLastFifth reports whether a pool is that full. A size of zero is that of a pool with no known bound.
func InLastFifth(used, size int64) bool { return size > 0 && used >= size-size/5 }
