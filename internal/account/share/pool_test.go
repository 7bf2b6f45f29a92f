package share

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// takeAll has an owner take rooms of one until it is refused.
func takeAll(p *Pool, owner string) (rooms []*Room, refusal error) {
	for {
		room := new(p.For(owner))
		if err := room.TryGrow(1); err != nil {
			return rooms, err
		}
		rooms = append(rooms, room)
	}
}

func TestEachOwnerWhoTakesAllThatItCanLeavesHalf(t *testing.T) {
	p := NewPool("test", 1024)
	for i, want := range []int{512, 256, 128, 64} {
		rooms, err := takeAll(p, strconv.Itoa(i))
		if len(rooms) != want || !errors.Is(err, ErrOverShare) {
			t.Errorf("owner %d took %d, want %d, and was then told %v", i, len(rooms), want, err)
		}
	}
	newcomer := p.For("newcomer")
	if err := newcomer.TryGrow(65); !errors.Is(err, ErrFull) {
		t.Errorf("more than is free: %v", err)
	}
	if err := newcomer.TryGrow(64); err != nil {
		t.Errorf("all that is free: %v", err)
	}
}

func TestOwnerWaitsOnlyForItsOwnRooms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool("test", 100)
		rooms, _ := takeAll(p, "hog")
		overdrawn, waiting, other := p.For("hog"), p.For("hog"), p.For("other")
		if err := overdrawn.Grow(t.Context(), 5); err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := waiting.Grow(ctx, 5); !errors.Is(err, ErrOverShare) {
			t.Fatalf("a second room past the share: %v", err)
		}

		grown := make(chan error, 1)
		go func() { grown <- waiting.Grow(t.Context(), 5) }()
		synctest.Wait()
		if err := other.Grow(t.Context(), 10); err != nil || len(grown) > 0 {
			t.Fatalf("the other owner got %v, and the hog's room has grown: %t", err, len(grown) > 0)
		}
		for _, room := range rooms {
			room.Free()
		}
		if err := <-grown; err != nil || waiting.Size() != 5 {
			t.Fatalf("after the hog freed its rooms: %v, size %d", err, waiting.Size())
		}
	})
}

// A deadlock fails this test, since nothing in it has a timeout.
func TestRoomsThatGrowInStepsAllFinishAndLeaveNothing(t *testing.T) {
	for _, owners := range []int{1, 2, 3, 4, 8} {
		synctest.Test(t, func(t *testing.T) {
			p, rng := NewPool("test", 1024), rand.New(rand.NewPCG(1, 2))
			var wg sync.WaitGroup
			for i := range 1200 {
				steps, pause := 2+rng.IntN(3), time.Duration(1+rng.IntN(10))
				wg.Go(func() {
					room := p.For(strconv.Itoa(i % owners))
					defer room.Free()
					for range steps {
						if err := room.Grow(t.Context(), 1); err != nil {
							t.Error(err)
						}
						time.Sleep(pause)
					}
				})
			}
			wg.Wait()
			if p.free != p.size || len(p.holders)+len(p.waiting) > 0 {
				t.Errorf("left over by %d owners: %+v", owners, p)
			}
		})
	}
}
