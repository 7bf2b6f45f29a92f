// Package httpstatus holds the sets of statuses that options name, and translates
// between HTTP's statuses and gRPC's.
package httpstatus

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// ClientClosed is what Caddy's proxy writes in place of an answer when its call is canceled.
const ClientClosed = 499

// Set is a set of statuses. A number below 10 is a class: 5 is 5xx.
type Set []int

// Parse reads statuses such as "429" and classes such as "5xx".
func Parse(words []string) (Set, error) {
	set := make(Set, 0, len(words))
	for _, word := range words {
		digits, isClass := strings.CutSuffix(word, "xx")
		n, err := strconv.Atoi(digits)
		least, most := 100, 599
		if isClass {
			least, most = 1, 5
		}
		if err != nil || len(word) != 3 || n < least || n > most {
			return nil, fmt.Errorf("%q is not a status such as 429 or a class such as 5xx", word)
		}
		set = append(set, n)
	}
	return set, nil
}

// Names reports whether status itself is in the set.
func (s Set) Names(status int) bool { return slices.Contains(s, status) }

// Match reports whether status or its class is in the set.
func (s Set) Match(status int) bool { return s.Names(status) || slices.Contains(s, status/100) }

// HasSuccess reports whether the set has a status below 300.
func (s Set) HasSuccess() bool {
	return slices.ContainsFunc(s, func(status int) bool { return status < 3 || (100 <= status && status < 300) })
}
