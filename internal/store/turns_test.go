package store

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

func TestWaitForATurnCountsOnlyWhileTheStoreIsSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns()
		_, _ = turns.Take(new(Budget), "other", bytesEach) // so that the queue is not idle
		first, _ := turns.Take(new(Budget), "hog", bytesEach)
		time.AfterFunc(2*time.Second, turns.Answered)
		time.AfterFunc(3*time.Second, first.End)

		var budget Budget
		if _, err := turns.Take(&budget, "hog", bytesEach); err != nil {
			t.Fatal(err)
		}
		if budget.spent != time.Second {
			t.Errorf("%v is spent, want the second since the last answer", budget.spent)
		}
	})
}

func TestFloodOfCallsIsRefusedAndDoesNotPassForAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns()
		var err error
		taken := -1
		for ; err == nil; taken++ {
			_, err = turns.Take(new(Budget), "hog", 0)
		}
		if taken > 2*callsEach || !errors.Is(err, problem.ShareExceeded) || !storeerr.NotSent(err) {
			t.Errorf("after %d calls: %v", taken, err)
		}
		began := time.Now()
		for _, size := range []int{0, bytesEach} {
			if _, err := turns.Take(new(Budget), "other", size); err != nil || time.Since(began) > 0 {
				t.Errorf("another owner's call of %d bytes: %v, after %v", size, err, time.Since(began))
			}
		}
	})
}
