// Package storeerr has the errors by which a store tells the rules what became of a call.
package storeerr

import "errors"

// ErrNotFound says that the store has no such record.
var ErrNotFound = errors.New("not found")

// ErrNotSent marks a store's failure after which it certainly did not change.
var ErrNotSent = errors.New("the store was not changed")

// ErrSkipped marks a failure that has cost the store nothing, because it is known to be out.
var ErrSkipped = errors.New("the store is being skipped")

// NotSent reports whether a failed write needs no undoing.
func NotSent(err error) bool { return errors.Is(err, ErrNotSent) }
