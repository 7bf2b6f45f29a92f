package outbox

import "context"

// DeadLetters is the part of a Store that redriving and dropping dead letters need.
type DeadLetters interface {
	DepthReader
	ListEvents(ctx context.Context, q Queue, after string, n int) ([]Item, error)
	RemoveEvents(ctx context.Context, q Queue, items []Item) error
	MoveEvents(ctx context.Context, q Queue, to Lane, items []Item) error
}

// eachDead gives a sink's dead letters that match, a batch at a time, with their tries forgotten. It
// reads no more than there are now, so events that become dead letters meanwhile are left.
func eachDead(
	ctx context.Context, store DeadLetters, sink string, match func(Entry) bool, each func([]Item) error,
) error {
	status, err := StatusOf(ctx, store, sink)
	if err != nil {
		return err
	}
	after := ""
	for left := int(status.Dead); left > 0; left -= MaxBatch {
		items, err := store.ListEvents(ctx, Queue{sink, Dead}, after, min(left, MaxBatch))
		if err != nil {
			return err
		}
		var matches []Item
		for _, item := range items {
			after = item.Position
			if e, err := item.Entry(); err == nil && match(e) {
				untried := Entry{Type: e.Type, Body: e.Body, Committed: e.Committed}
				matches = append(matches, Item{item.Position, untried.Encode()})
			}
		}
		if err := each(matches); err != nil {
			return err
		}
	}
	return nil
}

// Redrive sends a sink's dead letters again: all of them, or only the event with an ID.
func Redrive(ctx context.Context, store DeadLetters, sink, id string) (moved int, err error) {
	match := func(e Entry) bool { return id == "" || e.Event().ID == id }
	err = eachDead(ctx, store, sink, match, func(items []Item) error {
		if err := store.MoveEvents(ctx, Queue{sink, Dead}, Pending, items); err != nil {
			return err
		}
		moved += len(items)
		return nil
	})
	return moved, err
}

// DropDead deletes an account's dead letters, for every sink.
func (r *Router) DropDead(ctx context.Context, store DeadLetters, account string) error {
	match := func(e Entry) bool { return e.Body.Subject == account }
	for _, route := range r.Routes() {
		remove := func(items []Item) error { return store.RemoveEvents(ctx, Queue{route.Name, Dead}, items) }
		if err := eachDead(ctx, store, route.Name, match, remove); err != nil {
			return err
		}
	}
	return nil
}
