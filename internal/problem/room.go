package problem

import (
	"net/http"
	"time"
)

func storageLimit(wait time.Duration, format string, args ...any) *Problem {
	return New(http.StatusTooManyRequests, "storage_limit_exceeded", format, args...).retryAfter(wait)
}

const untilSomeExpire = "Nothing was done. Retry when some have expired, or ask the operator of this API to drop them."

// StoredTooMuch refuses a new keyed request of an account that has reached its plan's max_stored.
func StoredTooMuch(limit int64, wait time.Duration) *Problem {
	return storageLimit(wait,
		"This account may keep %d bytes of responses for idempotency keys, of which half for its publishable keys, "+
			"and has no room for another. %s", limit, untilSomeExpire)
}

// StoreIsCrowded refuses a new keyed request of a caller who is over its share of a store that is nearly full.
func StoreIsCrowded(wait time.Duration) *Problem {
	return storageLimit(wait,
		"The responses that are kept for this caller's idempotency keys take more than its share "+
			"of the gateway's store. %s", untilSomeExpire)
}

// Refusals of an account that is over its share of other things in the store.
var (
	TooManyEvents = storageLimit(5*time.Second, "This account has more than its share of the events that the gateway "+
		"has yet to deliver. Nothing was done: retry the request as it is.")
	TooManyChanges = storageLimit(time.Minute, "The store is nearly full, and this account's keys, sessions and audit "+
		"entries take more than its share. It can add no more until the operator of this API makes room.")
)
