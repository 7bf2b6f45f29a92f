package outbox

import "context"

// eachDead gives a sink's dead letters that match, a batch at a time. It reads no more than there
// are now, so those that die meanwhile are left.
func eachDead(ctx context.Context, store Store, sink string, match func(Entry) bool, each func(Queue, []Item) error) error {
	status, err := StatusOf(ctx, store, sink)
	dead, after := Queue{sink, Dead}, ""
	for left := int(status.Dead); left > 0 && err == nil; left -= MaxBatch {
		var items, chosen []Item
		if items, err = store.ListEvents(ctx, dead, after, min(left, MaxBatch)); err != nil {
			break
		}
		for _, item := range items {
			after = item.Position
			if e, err := item.Entry(); err == nil && match(e) {
				chosen = append(chosen, Item{item.Position, Entry{Type: e.Type, Body: e.Body, Committed: e.Committed}.Encode()})
			}
		}
		err = each(dead, chosen)
	}
	return err
}

// Redrive sends a sink's dead letters again: all of them, or the one with an ID.
func Redrive(ctx context.Context, store Store, sink, id string) (moved int, err error) {
	err = eachDead(ctx, store, sink, func(e Entry) bool { return id == "" || e.Event().ID == id }, func(dead Queue, items []Item) error {
		err := store.MoveEvents(ctx, dead, Pending, items)
		if err == nil {
			moved += len(items)
		}
		return err
	})
	return moved, err
}

// DropDead deletes an account's dead letters, for every sink.
func (r *Router) DropDead(ctx context.Context, store Store, account string) error {
	for _, route := range r.Routes() {
		err := eachDead(ctx, store, route.Name, func(e Entry) bool { return e.Body.Subject == account }, func(dead Queue, items []Item) error {
			return store.RemoveEvents(ctx, dead, items)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
