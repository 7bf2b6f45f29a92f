package background

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

func TestRefusedWritesTakeTurnsAndSkippedOnesHoldUpNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, refusal := NewRetrier(), errors.New("refused")
		defer r.stop()
		for range 1000 {
			r.Go("acme", time.Hour, func(context.Context) error { return storeerr.ErrSkipped }, func(bool) {})
		}
		var tries atomic.Int64
		var mended atomic.Bool
		for range 500 {
			r.Go("acme", time.Hour, func(context.Context) error {
				tries.Add(1)
				if !mended.Load() {
					return refusal
				}
				return nil
			}, func(bool) {})
		}
		time.Sleep(10 * time.Second)
		if n := tries.Load(); n > 500+10*41 {
			t.Errorf("%d tries in ten seconds", n)
		}
		mended.Store(true)
		time.Sleep(time.Second)
		if n := r.Pending(); n != 1000 {
			t.Errorf("%d are pending a second after the store takes writes again, want the 1000 that are skipped", n)
		}
	})
}

func TestWritesDoNotAllComeBackAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewRetrier()
		var trying atomic.Int64
		for range 1000 {
			r.Go("acme", time.Hour, func(context.Context) error {
				defer trying.Add(-1)
				if n := trying.Add(1); n > maxAtOnce {
					t.Errorf("%d are being tried", n)
				}
				time.Sleep(time.Second)
				return nil
			}, func(bool) {})
		}
		r.Drain(t.Context())
	})
}

func TestOwnerWithManyPendingWritesLeavesRoomForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewRetrier()
		for r.Refusal("hog") == nil {
			r.Go("hog", time.Second, func(context.Context) error { return storeerr.ErrSkipped }, func(bool) {})
		}
		if n := r.Pending(); n != maxPending/2 || r.Refusal("other") != nil {
			t.Errorf("with %d pending, another owner gets %v", n, r.Refusal("other"))
		}
		r.Drain(t.Context())
		synctest.Wait()
		if r.Refusal("hog") != nil || len(r.byOwner) > 0 {
			t.Errorf("left over: %v", r.byOwner)
		}
	})
}
