package limit

import (
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// ownerCounts says whose windows a shard has taken since it was a quarter full. Before that nobody is
// short of room, and to know the owners would only cost memory.
type ownerCounts struct {
	owners map[windowKey]string
	held   map[string]int64
}

func isCrowded(windows, room int) bool { return windows >= room/4 }

// check refuses a new window to an owner who has its share of a shard with so much room, and so many windows.
func (c *ownerCounts) check(owner string, windows, room int) error {
	if windows >= room {
		return ErrFull
	}
	if isCrowded(windows, room) && !share.Within(c.held[owner], int64(room-windows-1)) {
		share.Over("windows", owner)
		return problem.ShareExceeded
	}
	return nil
}

func (c *ownerCounts) add(key windowKey, owner string) {
	if c.owners == nil {
		c.owners, c.held = make(map[windowKey]string), make(map[string]int64)
	}
	c.remove(key)
	c.owners[key] = owner
	c.held[owner]++
}

func (c *ownerCounts) remove(key windowKey) {
	owner, counted := c.owners[key]
	if !counted {
		return
	}
	delete(c.owners, key)
	c.held[owner]--
	if c.held[owner] == 0 {
		delete(c.held, owner)
	}
	if len(c.owners) == 0 {
		*c = ownerCounts{} // since Go's maps never shrink
	}
}
