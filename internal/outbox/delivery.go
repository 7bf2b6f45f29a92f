package outbox

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"
)

const (
	// retryTurn is how many events that were set aside are sent between two batches.
	retryTurn = 10
	// longestFailurePause bounds the pause of an event that is retried for ever.
	longestFailurePause = time.Minute
)

// delivery is an event on its way to the sink.
type delivery struct {
	position string
	Entry
	// result is what the sink said when the event was last published.
	result error
	// atFault says that the event fails alone, while the sink takes others.
	atFault bool
}

func (d *delivery) failed() bool { return d.result != nil && !errors.As(d.result, new(Rejection)) }

// due returns up to n events at the front of a queue that are to be sent now. It reads up to ahead events.
func (r *relay) due(ctx context.Context, q Queue, n, ahead int) (batch []*delivery) {
	if !r.leading.Load() {
		return nil
	}
	front, _ := r.store.NextEvents(ctx, q, ahead) // the store logs its failure
	for _, item := range front {
		switch e, err := item.Entry(); {
		case err != nil:
			r.log.Error("an event cannot be read, and is kept as a dead letter", zap.Error(err))
			_ = r.store.MoveEvents(ctx, q, Dead, []Item{item}) // or at the next pass
		case len(batch) < n && !e.RetryAt.After(time.Now()):
			batch = append(batch, &delivery{position: item.Position, Entry: e})
		}
	}
	return batch
}

// publish gives each event its result, and returns a failure among them, if there is one.
func (r *relay) publish(ctx context.Context, batch []*delivery) (failure error) {
	events := make([]Event, len(batch))
	for i, d := range batch {
		events[i] = d.Event()
	}
	if r.sink == nil {
		r.sink, failure = r.Open()
	}
	results := slices.Repeat([]error{failure}, len(batch))
	if failure == nil {
		results = r.sink.Publish(ctx, events)
	}
	for i, d := range batch {
		d.result = results[i]
		if d.failed() {
			failure = d.result
		}
	}
	return failure
}

// sendPending publishes one batch. It reports whether there may be more, or how the sink failed.
func (r *relay) sendPending(ctx context.Context) (busy bool, err error) {
	q := Queue{r.Name, Pending}
	batch := r.failed
	r.failed = nil
	if len(batch) == 0 || !r.leading.Load() {
		batch = r.due(ctx, q, r.batchSize, r.batchSize)
		r.tries = 0
	}
	if len(batch) == 0 {
		return false, nil
	}
	err = r.publish(ctx, batch)
	r.tries++
	failure, ofBatch := errors.AsType[batchError](err)
	if ofBatch && failure.pause <= 0 && r.tries > 1 {
		err = r.findFaults(ctx, q, batch, err)
	}
	recorded := r.record(ctx, q, batch)
	switch {
	case err == nil:
		r.resume()
	case ofBatch:
		r.failed = slices.DeleteFunc(batch, func(d *delivery) bool { return !d.failed() || d.atFault })
	default:
		r.batchSize = max(r.batchSize/4, 1)
	}
	return recorded && err == nil, err
}

func (r *relay) resume() {
	r.batchSize = min(r.batchSize+r.batchSize/4+1, r.Batch)
	if r.pause != 0 {
		r.pause = 0
		r.log.Info("the sink takes events again")
	}
}

// sendRetries publishes some of the events that were set aside, each alone. It reports whether there may be more.
func (r *relay) sendRetries(ctx context.Context) (busy bool) {
	q := Queue{r.Name, Retrying}
	batch := r.due(ctx, q, retryTurn, MaxBatch)
	for i, d := range batch {
		err := r.publish(ctx, batch[i:i+1])
		failure, ofBatch := errors.AsType[batchError](err)
		d.atFault = ofBatch
		if err != nil && (!ofBatch || failure.timedOut || failure.pause > 0) {
			r.record(ctx, q, batch[:i+1])
			return false
		}
	}
	return len(batch) > 0 && r.record(ctx, q, batch)
}

// record has the store remove the events that were delivered, and move the events that are set
// aside. If it reports false, some events will be sent again.
func (r *relay) record(ctx context.Context, q Queue, batch []*delivery) bool {
	var delivered []Item
	moved := make(map[Lane][]Item)
	for _, d := range batch {
		switch {
		case d.result == nil:
			delivered = append(delivered, Item{Position: d.position})
		case d.atFault || !d.failed():
			lane := r.setAside(d)
			moved[lane] = append(moved[lane], Item{d.position, d.Encode()})
		}
	}
	r.backlog.Add(-int64(len(delivered) + len(moved[Dead])))
	err := errors.Join(
		r.store.RemoveEvents(ctx, q, delivered),
		r.store.MoveEvents(ctx, q, Retrying, moved[Retrying]),
		r.store.MoveEvents(ctx, q, Dead, moved[Dead]),
	)
	return err == nil
}

// setAside notes an event's result in its entry, and returns the entry's next lane. Only rejections make a dead letter.
func (r *relay) setAside(d *delivery) Lane {
	pauseAfter := func(tries int, longest time.Duration) time.Time {
		return time.Now().Add(min(retryEvery<<min(tries-1, 20), longest))
	}
	d.Reason = d.result.Error()
	if d.atFault {
		d.Failures++
		if d.Failures == 1 {
			r.log.Error("the sink fails on an event; it is retried for ever, and holds up no other",
				zap.String("event", d.Event().ID), zap.Error(d.result))
		}
		d.RetryAt = pauseAfter(d.Failures, longestFailurePause)
		return Retrying
	}
	d.Rejections++
	if d.Rejections > r.Retries {
		d.RetryAt = time.Time{}
		r.log.Error("the sink has rejected an event for good", zap.String("event", d.Event().ID), zap.Error(d.result))
		return Dead
	}
	d.RetryAt = pauseAfter(d.Rejections, longestRetry)
	return Retrying
}
