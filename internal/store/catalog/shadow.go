package catalog

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth"
)

var shadowSwitch = Ref{settings, "shadow"}

// ShadowSwitch implements abuse.ShadowStore.
func (c *Catalog) ShadowSwitch(ctx context.Context) (*abuse.Switch, error) {
	return c.switches.get(shadowSwitch, func(e *entry[Ref, abuse.Switch]) (err error) {
		e.stamps = append(e.stamps, c.epochs.stamp(shadowSwitch))
		if e.value, err = read[abuse.Switch](ctx, c, shadowSwitch); errors.Is(err, auth.ErrNotFound) {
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
	var docs []Doc
	for slot, e := range bySlot {
		value, err := json.Marshal(e)
		if err != nil {
			return err
		}
		docs = append(docs, Doc{shadowSlot(slot), value})
	}
	return c.backend.Overwrite(ctx, docs)
}

// ShadowEvents implements abuse.ShadowStore.
func (c *Catalog) ShadowEvents(ctx context.Context) (events []abuse.ShadowEvent, err error) {
	refs := make([]Ref, abuse.ShadowSlots)
	for i := range refs {
		refs[i] = shadowSlot(i)
	}
	values, err := c.backend.Read(ctx, refs...)
	for i, value := range values {
		if value != nil {
			events = append(events, abuse.ShadowEvent{})
			err = errors.Join(err, decode(Doc{refs[i], value}, &events[len(events)-1]))
		}
	}
	return events, err
}
