package abuse

import (
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
)

// maxDelayed bounds the throttled requests in this process, and likewise the logins that wait their turn.
const maxDelayed = 1000

// WaitingRoom bounds a kind of waiting, with a share for each owner.
type WaitingRoom struct{ places *share.Pool }

// The process's rooms. Throttled abusers cannot take the places of logins that only wait their turn.
var (
	Throttled = WaitingRoom{share.NewPool("throttled", maxDelayed)}
	queued    = WaitingRoom{share.NewPool("logins", maxDelayed)}
)

// Delay waits. It reports false at once if the owner has its share of the room, or as soon as gone is closed.
func (room WaitingRoom) Delay(owner string, gone <-chan struct{}, d time.Duration) bool {
	place := room.places.For(owner)
	if place.TryGrow(1) != nil {
		return false
	}
	defer place.Free()
	select {
	case <-time.After(d):
		return true
	case <-gone:
		return false
	}
}
