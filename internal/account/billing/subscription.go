package billing

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// maxPauses bounds what is remembered of a subscription's pauses. The oldest goes first.
const maxPauses = 50

// SubscriptionStatus is as Stripe has it. A status that is not listed here has no effect.
type SubscriptionStatus string

// The statuses.
const (
	Incomplete        SubscriptionStatus = "incomplete"
	IncompleteExpired SubscriptionStatus = "incomplete_expired"
	Trialing          SubscriptionStatus = "trialing"
	Active            SubscriptionStatus = "active"
	PastDue           SubscriptionStatus = "past_due"
	Unpaid            SubscriptionStatus = "unpaid"
	Paused            SubscriptionStatus = "paused"
	Canceled          SubscriptionStatus = "canceled"
)

// Running reports whether a subscription entitles its customer to service.
func (s SubscriptionStatus) Running() bool { return s == Trialing || s == Active || s == PastDue }

// Ended reports whether a subscription can never run again.
func (s SubscriptionStatus) Ended() bool { return s == Canceled || s == IncompleteExpired }

// SubscriptionState is a subscription at one moment.
type SubscriptionState struct {
	Status  SubscriptionStatus `json:"status"`
	Created int64              `json:"created,omitempty"`
	Items   []Item             `json:"items,omitempty"`
	// GivesAway says that collection is paused, and that Stripe marks its invoices uncollectible.
	GivesAway bool `json:"gives_away,omitempty"`
}

// Item is a price that is subscribed to.
type Item struct {
	Price   string `json:"price"`
	Metered bool   `json:"metered,omitempty"`
	ledger.Schedule
}

// Key implements State.
func (s SubscriptionState) Key() string {
	var key strings.Builder
	fmt.Fprint(&key, s.Status, " ", s.GivesAway)
	for _, item := range s.Items {
		fmt.Fprint(&key, " ", item.Price, " ", item.Start, " ", item.End)
	}
	return key.String()
}

// rank gives the customer the benefit of the doubt.
func (s SubscriptionState) rank() int {
	if s.Status.Ended() {
		return finalRank
	}
	return slices.Index([]SubscriptionStatus{Incomplete, Paused, Unpaid, PastDue, Trialing, Active}, s.Status)
}

// Subscription is the latest state of a subscription. The first release reads and writes only Status and AsOf.
type Subscription struct {
	SubscriptionState
	AsOf    time.Time                  `json:"as_of"`
	History History[SubscriptionState] `json:"history,omitempty"`
	Pauses  []Pause                    `json:"pauses,omitempty"`
}

// SubscriptionNews is a change to a subscription.
type SubscriptionNews struct {
	Change[SubscriptionState]
	// GaveAway is the GivesAway before the change, and is as after it unless the event says otherwise.
	GaveAway   bool
	LookupKeys []LookupKey
}

// Pause says whether a subscription gave service away just before a time, and just after.
type Pause struct {
	At     int64 `json:"at"`
	Before bool  `json:"before,omitempty"`
	After  bool  `json:"after,omitempty"`
}

func (s *Subscription) merge(news SubscriptionNews) (outcome Outcome) {
	if len(s.History) == 0 && s.Status != "" {
		s.History = History[SubscriptionState]{{At: s.AsOf, To: s.SubscriptionState}}
	}
	s.SubscriptionState, outcome = s.History.add(news.Change)
	s.AsOf = s.History.asOf()
	pause := Pause{At: news.At.Unix(), Before: news.GaveAway, After: news.To.GivesAway}
	// An answer ends a pause whose last event was missed.
	mayEndPause := news.Asked && s.lastPauseIsOpen()
	if pause.Before || pause.After || mayEndPause {
		s.Pauses = append(s.Pauses, pause)
		slices.SortFunc(s.Pauses, func(a, b Pause) int {
			return cmp.Or(cmp.Compare(a.At, b.At), cmp.Compare(a.order(), b.order()))
		})
		s.Pauses = slices.Compact(s.Pauses)
		s.Pauses = keepLast(s.Pauses, maxPauses)
	}
	return outcome
}

// order sorts the pauses of one second, so that a pause's start comes before its end.
func (p Pause) order() int {
	switch {
	case !p.Before && p.After: // it starts
		return 0
	case p.Before && p.After: // it goes on
		return 1
	case p.Before: // it ends
		return 2
	default:
		return 3
	}
}

func (s Subscription) lastPauseIsOpen() bool {
	return len(s.Pauses) > 0 && s.Pauses[len(s.Pauses)-1].After
}

// gaveAwayAt reports whether a time is in a pause. A pause whose start we have not heard of reaches back to
// the pause before it.
func (s Subscription) gaveAwayAt(t time.Time) bool {
	next := slices.IndexFunc(s.Pauses, func(p Pause) bool { return p.At >= t.Unix() })
	if next < 0 {
		return s.lastPauseIsOpen()
	}
	p := s.Pauses[next]
	startsThen := p.After && p.At == t.Unix()
	startedEarlier := next > 0 && s.Pauses[next-1].After
	return p.Before || startsThen || startedEarlier
}
