package idempotency

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// Course is what is known of a request once the handlers after ours are done with it.
type Course uint8

// The courses that a request can take.
const (
	// Broken means that it may have been sent, and no whole answer came.
	Broken Course = iota
	// NeverSent means that it was refused, or provably did not leave.
	NeverSent
	// Answered means that a whole response was written.
	Answered
)

// Ending is what becomes of a key.
type Ending uint8

// The endings.
const (
	// EndUnknown holds the key, with no response to replay.
	EndUnknown Ending = iota
	// EndReleased frees the key for a new execution.
	EndReleased
	// EndStored keeps the response for replay.
	EndStored
)

// Ending decides what becomes of a key.
func (p *Policy) Ending(course Course, status int) Ending {
	// A gateway behind us that answers so does not know the outcome either.
	unanswered := status == http.StatusBadGateway || status == http.StatusGatewayTimeout
	switch {
	case course == NeverSent:
		return EndReleased
	case course == Broken:
		return EndUnknown
	case p.ReleaseOn.Names(status):
		return EndReleased
	case unanswered:
		return EndUnknown
	case p.ReleaseOn.Match(status):
		return EndReleased
	default:
		return EndStored
	}
}

// Statuses is a set of HTTP statuses. A number below 10 is a class: 5 is 5xx.
type Statuses []int

// ParseStatuses reads statuses such as "429" and classes such as "5xx".
func ParseStatuses(words []string) (Statuses, error) {
	statuses := make(Statuses, 0, len(words))
	for _, word := range words {
		digits, isClass := strings.CutSuffix(word, "xx")
		n, err := strconv.Atoi(digits)
		if err != nil || len(word) != 3 || isClass && (n < 1 || n > 5) || !isClass && (n < 100 || n > 599) {
			return nil, fmt.Errorf("%q is not a status such as 429 or a class such as 5xx", word)
		}
		statuses = append(statuses, n)
	}
	return statuses, nil
}

// Names reports whether status itself is in the set.
func (s Statuses) Names(status int) bool { return slices.Contains(s, status) }

// Match reports whether status or its class is in the set.
func (s Statuses) Match(status int) bool { return s.Names(status) || slices.Contains(s, status/100) }
