package share

import (
	"context"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

// Turns stands before a queue, and lets only so much of each owner's work into it at once. The rest waits
// in that owner's own line. So however much one owner brings, another's work has little of it ahead.
type Turns struct {
	name string
	each int64
	all  *semaphore.Weighted
	// present is the weight of all the work that is running or waiting.
	present atomic.Int64

	mu    sync.Mutex
	lines map[string]*line
}

type line struct {
	owner   string
	running *semaphore.Weighted
	// users counts the turns that are running or waiting.
	users int
}

// NewTurns returns turns that let one owner run work up to the weight each, and all owners up to the weight all.
func NewTurns(name string, each, all int64) *Turns {
	return &Turns{name: name, each: each, all: semaphore.NewWeighted(all), lines: make(map[string]*line)}
}

// Turn is the right to run some work. The zero value is no turn, and can be ended too.
type Turn struct {
	turns *Turns
	// line is nil for a turn that was taken while there was little work.
	line   *line
	weight int64
}

// Try takes a turn at once, if all the work that is present would fit in one owner's share.
func (t *Turns) Try(weight int64) (Turn, bool) {
	weight = min(weight, t.each)
	if t.present.Add(weight) > t.each {
		t.present.Add(-weight)
		return Turn{}, false
	}
	return Turn{turns: t, weight: weight}, true
}

// Wait waits for an owner's turn until ctx ends. It fails with ErrOverShare if that owner's other
// work was still in the way then, and otherwise with ErrFull.
func (t *Turns) Wait(ctx context.Context, owner string, weight int64) (Turn, error) {
	turn := Turn{turns: t, line: t.join(owner), weight: min(weight, t.each)}
	t.present.Add(turn.weight)
	if turn.line.running.Acquire(ctx, turn.weight) != nil {
		turn.leave()
		Over(t.name, owner)
		return Turn{}, ErrOverShare
	}
	if t.all.Acquire(ctx, turn.weight) != nil {
		turn.line.running.Release(turn.weight)
		turn.leave()
		return Turn{}, ErrFull
	}
	return turn, nil
}

func (t *Turns) join(owner string) *line {
	const crowd = 64
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.lines[owner]
	if l == nil {
		l = &line{owner: owner, running: semaphore.NewWeighted(t.each)}
		t.lines[owner] = l
	}
	l.users++
	// A short wait for a turn is ordinary, so the operator is told only of a crowd.
	if l.users >= crowd {
		if l.running.TryAcquire(1) {
			l.running.Release(1)
		} else {
			Over(t.name, owner)
		}
	}
	return l
}

// End lets the next work run.
func (turn Turn) End() {
	if turn.turns == nil {
		return
	}
	if turn.line != nil {
		turn.turns.all.Release(turn.weight)
		turn.line.running.Release(turn.weight)
	}
	turn.leave()
}

func (turn Turn) leave() {
	t := turn.turns
	t.present.Add(-turn.weight)
	if turn.line == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	turn.line.users--
	if turn.line.users == 0 {
		delete(t.lines, turn.line.owner)
	}
}
