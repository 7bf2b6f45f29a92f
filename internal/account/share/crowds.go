package share

// Crowds is the rule for a pool that fills slowly, such as the store: its last fifth is kept from an
// owner that holds over a tenth of it.
func Crowds(held, used, size int64) bool { return InLastFifth(used, size) && held > size/10 }

// InLastFifth reports whether four fifths of a pool are used. A size of zero means that no bound is known.
func InLastFifth(used, size int64) bool { return size > 0 && used >= size-size/5 }
