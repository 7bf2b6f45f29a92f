package catalog

import (
	"context"
	"errors"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

var shadowSwitch = Ref{settings, "shadow"}

// ShadowSwitch implements abuse.ShadowStore.
func (c *Catalog) ShadowSwitch(ctx context.Context) (*abuse.Switch, error) {
	return c.switches.get(shadowSwitch, func(e *entry[abuse.Switch]) (err error) {
		e.stamps = append(e.stamps, c.epochs.stamp(shadowSwitch))
		e.value, err = read[abuse.Switch](ctx, c, shadowSwitch)
		if errors.Is(err, storeerr.ErrNotFound) {
			return nil
		}
		return err
	})
}

// SetShadowSwitch implements abuse.ShadowStore.
func (c *Catalog) SetShadowSwitch(ctx context.Context, s abuse.Switch) error {
	return c.update(ctx, shadowSwitch.Name, func(tx *txn) error {
		if _, err := tx.get(shadowSwitch, new(abuse.Switch)); err != nil {
			return err
		}
		return tx.put(shadowSwitch, s)
	})
}

func shadowSlot(n int) Ref { return ref(shadowEvents, "shadow", strconv.Itoa(n)) }

// SaveShadowEvents implements abuse.ShadowStore.
func (c *Catalog) SaveShadowEvents(ctx context.Context, bySlot map[int]abuse.ShadowEvent) error {
	var mentions []mention
	for slot, e := range bySlot {
		mentions = append(mentions, mention{Doc: newDoc(shadowSlot(slot), e), account: e.Account, at: e.Time})
	}
	return c.writeUnlessErased(ctx, mentions, c.backend.Overwrite)
}

func shadowSlots() []Ref {
	refs := make([]Ref, abuse.ShadowSlots)
	for i := range refs {
		refs[i] = shadowSlot(i)
	}
	return refs
}

// ShadowEvents implements abuse.ShadowStore.
func (c *Catalog) ShadowEvents(ctx context.Context) ([]abuse.ShadowEvent, error) {
	return readAll[abuse.ShadowEvent](ctx, c, shadowSlots())
}
