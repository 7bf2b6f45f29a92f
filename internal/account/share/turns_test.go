package share

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// work takes a turn, and keeps it for a second.
func work(t *testing.T, turns *Turns, owner string) {
	turn, ok := turns.Try(1)
	if !ok {
		var err error
		if turn, err = turns.Wait(t.Context(), owner, 1); err != nil {
			t.Error(err)
		}
	}
	time.Sleep(time.Second)
	turn.End()
}

func TestOwnerWithLittleWorkPassesThoseWithMuch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns("test", 1, 2)
		var wg sync.WaitGroup
		for range 100 {
			for _, hog := range []string{"a", "b", "c"} {
				wg.Go(func() { work(t, turns, hog) })
			}
		}
		synctest.Wait()
		began := time.Now()
		work(t, turns, "other")
		if took := time.Since(began); took > 2*time.Second {
			t.Errorf("the other owner's work ended after %v", took)
		}
		wg.Wait()
		if took := time.Since(began); took < 149*time.Second {
			t.Errorf("all ended after %v, so more than two ran at once", took)
		}
		if turns.present.Load() != 0 || len(turns.lines) > 0 {
			t.Errorf("left over: %+v", turns)
		}
	})
}

func TestWaitThatEndsSaysWhoseWorkWasInTheWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns("test", 10, 10)
		first, err := turns.Wait(t.Context(), "hog", 1000)
		if err != nil {
			t.Fatal(err)
		}
		for owner, want := range map[string]error{"hog": ErrOverShare, "other": ErrFull} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			if _, err := turns.Wait(ctx, owner, 1); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", owner, err, want)
			}
			cancel()
		}
		first.End()
		if _, ok := turns.Try(10); !ok {
			t.Error("no turn when nothing runs")
		}
	})
}
