package billing

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
)

// maxChanges bounds a History.
const maxChanges = 16

// State is what a subscription or an invoice is at one moment.
type State interface {
	// Key is the same for states that mean the same to us.
	Key() string
	// rank orders the states of one second, when nothing else does. A state of finalRank or more
	// never changes.
	rank() int
}

const finalRank = 100

// Created is the From of the change that makes something.
const Created = "new"

// Change is what an event says, or what Stripe has answered when it was asked.
type Change[S State] struct {
	// Event is the event's ID, or empty for an answer.
	Event string    `json:"event,omitempty"`
	At    time.Time `json:"at"`
	// From is the key of the state before, if the event tells.
	From string `json:"from,omitempty"`
	To   S      `json:"to"`
	// Asked marks an answer. Seen is then the Version that the history had before Stripe was asked, if that is known.
	Asked bool   `json:"asked,omitempty"`
	Seen  string `json:"-"`
}

func (c Change[S]) isFinal() bool { return c.To.rank() >= finalRank }

// weight puts an answer above any event.
func (c Change[S]) weight() int {
	if c.Asked {
		return finalRank
	}
	return c.To.rank()
}

func (c Change[S]) compare(other Change[S]) int {
	return cmp.Or(
		c.At.Compare(other.At),
		cmp.Compare(c.To.Key(), other.To.Key()),
		cmp.Compare(c.From, other.From),
		cmp.Compare(c.Event, other.Event),
	)
}

// History is the changes of the last two seconds in which there were any, in order of time. Events
// come twice, in any order, and are stamped only to the second. The same events make the same history.
type History[S State] []Change[S]

// Outcome is what a change has done to a history.
type Outcome struct {
	// Changed says that the latest state is not what it was.
	Changed bool
	// InDoubt says that only Stripe can tell for sure which state is the latest.
	InDoubt bool
	Version string
}

// add takes a change in, and returns the latest state.
func (h *History[S]) add(c Change[S]) (S, Outcome) {
	before := *h
	all := append(slices.Clone(before), c)
	if len(before) > 0 && c.Seen == before.version() {
		// Stripe has answered after all that is here.
		all = History[S]{c}
		all[0].At = later(c.At, before.asOf())
	}
	if slices.ContainsFunc(all, Change[S].isFinal) {
		finals := slices.DeleteFunc(all, func(c Change[S]) bool { return !c.isFinal() })
		all = History[S]{slices.MaxFunc(finals, Change[S].compare)}
	}
	slices.SortFunc(all, Change[S].compare)
	all = slices.CompactFunc(all, func(a, b Change[S]) bool { return a.compare(b) == 0 })
	earlier, last := all.split()
	_, previous := earlier.split()
	*h = keepLast(all, min(len(previous)+len(last), maxChanges))

	latest := h.latest()
	differs := func(c Change[S]) bool { return c.To.Key() != latest.Key() }
	return latest, Outcome{
		Changed: len(before) == 0 || before.latest().Key() != latest.Key(),
		InDoubt: latest.rank() < finalRank && (slices.ContainsFunc(last, differs) || (c.Asked && differs(c))),
		Version: h.version(),
	}
}

func (h History[S]) asOf() time.Time { return h[len(h)-1].At }

// split returns the changes before the last second, and those in it.
func (h History[S]) split() (earlier, last History[S]) {
	if len(h) == 0 {
		return nil, nil
	}
	first := slices.IndexFunc(h, func(c Change[S]) bool { return c.At.Equal(h.asOf()) })
	return h[:first], h[first:]
}

// latest finds where the last second's changes end: at the state that is entered once more than it is left.
func (h History[S]) latest() S {
	earlier, last := h.split()
	entered := make(map[string]int)
	for _, c := range last {
		if c.From != "" || c.Asked {
			entered[c.To.Key()]++
			entered[c.From]--
		}
	}
	if len(earlier) > 0 {
		// The state in which the last second began was entered too, if any change leaves it.
		start := earlier.latest().Key()
		leavesStart := func(c Change[S]) bool { return c.From == start && c.To.Key() != start }
		if slices.ContainsFunc(last, leavesStart) {
			entered[start]++
		}
	}
	return slices.MaxFunc(last, func(a, b Change[S]) int {
		return cmp.Or(
			cmp.Compare(entered[a.To.Key()], entered[b.To.Key()]),
			cmp.Compare(a.weight(), b.weight()),
			a.compare(b),
		)
	}).To
}

func (h History[S]) version() string {
	sum := sha256.New()
	for _, c := range h {
		fmt.Fprintln(sum, c.Event, c.At.Unix(), c.From, c.To.Key())
	}
	return string(sum.Sum(nil))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// earliest returns the earlier of two times. A zero time is no time, and is returned only if both are zero.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}
