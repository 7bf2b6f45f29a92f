package room

import (
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// smallResponse is the length up to which a response is always stored. To drop it would free little.
const smallResponse = 4 << 10

// Applicant is who wants room for a keyed request.
type Applicant struct {
	// Owner and Account are as in a Record.
	Owner, Account string
	// MaxStored, unless zero, is the bound of the account's plan.
	MaxStored int64
}

func (a Applicant) isPublishable() bool { return a.Account != "" && a.Owner != a.Account }

// stake is what counts against an applicant.
type stake struct {
	// own is the applicant's bytes, and other is the bytes of its account's other kind of keys.
	own, other int64
}

// reaches reports whether the applicant has a bound's worth. Anyone can use publishable
// keys, so they get half of it, and the account's own server always has the other half.
func (a Applicant) reaches(s stake, bound int64) bool {
	if a.MaxStored <= 0 {
		return false
	}
	return s.own+s.other >= bound || (a.isPublishable() && s.own >= bound/2)
}

// crowds reports whether the store's last fifth is kept from the applicant. What an account's
// server holds counts against its publishable keys, but not the other way round.
func (a Applicant) crowds(s stake, fill Fill) bool {
	if a.isPublishable() {
		return share.Crowds(s.own+s.other, fill.Used, fill.Size)
	}
	return share.Crowds(s.own, fill.Used, fill.Size)
}

// nobody stands for an owner that has no entry. It is never changed.
var nobody holder

// holders returns the entries of an applicant, and of its account's other kind of keys. The caller must hold mu.
func (c *Count) holders(a Applicant) (own, other *holder) {
	switch {
	case a.isPublishable():
		other = c.owners[a.Account]
	case a.MaxStored > 0:
		other = c.owners[share.OfPublishable(a.Account)]
	}
	if other == nil {
		other = &nobody
	}
	return c.holder(a.Owner), other
}

// Ticket stands for a keyed request that may add a record. The zero value is a returned ticket.
type Ticket struct {
	count     *Count
	applicant Applicant
	arriving  int64
}

// Admit returns a ticket, which must be returned, or else a refusal. Requests that are
// still running count for what the owner's responses have lately been.
func (c *Count) Admit(a Applicant, fill Fill, now time.Time) (Ticket, *problem.Problem) {
	c.mu.Lock()
	defer c.mu.Unlock()
	own, other := c.holders(a)
	held := stake{own: own.held.At(now), other: other.held.At(now)}
	coming := stake{own: own.running * own.typical, other: other.running * other.typical}
	expected := stake{own: held.own + coming.own, other: held.other + coming.other}
	expectedFill := Fill{Used: fill.Used + coming.own + coming.other, Size: fill.Size}

	switch {
	case a.reaches(held, a.MaxStored):
		return Ticket{}, problem.StoredTooMuch(a.MaxStored, firstExpiry(own, other, now))
	case a.crowds(held, fill):
		return Ticket{}, problem.StoreIsCrowded(firstExpiry(own, other, now))
	case a.reaches(expected, a.MaxStored):
		return Ticket{}, problem.StoredTooMuch(a.MaxStored, 0)
	case a.crowds(expected, expectedFill):
		return Ticket{}, problem.StoreIsCrowded(0)
	}
	own.running++
	return Ticket{count: c, applicant: a}, nil
}

// firstExpiry returns how long it is until either holder holds less.
func firstExpiry(own, other *holder, now time.Time) (wait time.Duration) {
	for _, h := range []*holder{own, other} {
		held := h.held.unexpired(now)
		if len(held) == 0 {
			continue
		}
		if until := time.UnixMilli(held[0].Expires).Sub(now); wait == 0 || until < wait {
			wait = until
		}
	}
	return wait
}

// Fits reports whether the request's response, of a length, may be stored whole. It may, unless requests
// that were admitted together have taken their owner far past its share: a quarter past its plan's
// bound, or through half of the store's last fifth.
func (t *Ticket) Fits(length int64, fill Fill, now time.Time) bool {
	c, a := t.count, t.applicant
	c.mu.Lock()
	defer c.mu.Unlock()
	own, other := c.holders(a)
	if own.typical == 0 {
		own.typical = length
	}
	own.typical += (length - own.typical) / 8

	held := stake{own: own.held.At(now) + own.arriving, other: other.held.At(now) + other.arriving}
	fill.Used += AtMost(own.arriving + other.arriving)
	fill.Used -= fill.Size / 10 // so that crowds applies only from half way through the last fifth
	if length > smallResponse && (a.reaches(held, a.MaxStored+a.MaxStored/4) || a.crowds(held, fill)) {
		return false
	}
	t.arriving = length
	own.arriving += length
	return true
}

// Return is called once the store has counted the request's record, or it will have none.
func (t *Ticket) Return() {
	c := t.count
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	own := c.holder(t.applicant.Owner)
	own.running--
	own.arriving -= t.arriving
	*t = Ticket{}
}
