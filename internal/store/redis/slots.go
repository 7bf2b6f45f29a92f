package redis

import (
	"context"
	"fmt"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

var occupyScript = loadScript("clock", "digits", "occupy")

func (s *Store) slotsKey(slot *limit.Slot) (shard.Shard, string) {
	sh := shard.Shard(slot.Counter[0])
	return sh, s.idKey(sh, "slots:", slot.Counter[:])
}

// slotName returns the slot's member, as occupy.lua describes it.
func slotName(slot *limit.Slot) string {
	return fmt.Sprintf("%s:%d", slot.Token[:], slot.Lease.Milliseconds())
}

func (s *Store) occupy(ctx context.Context, slot *limit.Slot, most int64) (bool, error) {
	sh, key := s.slotsKey(slot)
	c := occupyScript.call(sh, []string{key}, slotName(slot), slot.Lease.Milliseconds(), most)
	c.owner = slot.Owner
	if err := s.link.do(ctx, c); err != nil {
		return false, err
	}
	return c.integer() == 1, nil
}

// Occupy implements limit.SlotStore.
func (s *Store) Occupy(ctx context.Context, slot *limit.Slot) (bool, error) {
	return s.occupy(ctx, slot, slot.Capacity)
}

// RenewSlot implements limit.SlotStore.
func (s *Store) RenewSlot(ctx context.Context, slot *limit.Slot) error {
	_, err := s.occupy(ctx, slot, 0)
	return err
}

// Vacate implements limit.SlotStore.
func (s *Store) Vacate(ctx context.Context, slot *limit.Slot) error {
	sh, key := s.slotsKey(slot)
	c := command(sh, "zrem", key, slotName(slot))
	c.owner = slot.Owner
	return s.link.do(ctx, c)
}
