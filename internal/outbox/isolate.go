package outbox

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"
)

// A sink that fails on a batch may be down, or may fail on only some of its events. To tell
// which, the relay sends it one other event alone, as a probe. If the sink takes that, the
// relay halves the batch until the events at fault stand alone, and sets those aside.

const (
	// searchPages bounds the batches that are read in one search for a probe.
	searchPages = 10
	// probeReuse is how long a probe that the sink has taken can be sent again, in place of a new probe.
	probeReuse = time.Minute
	// maxFailuresInARow is how many failures in a row make the relay ask again whether the sink
	// is up. Halving a full batch takes ten.
	maxFailuresInARow = 24
)

type probe struct {
	// taken is the last probe that the sink took, at takenAt.
	taken   delivery
	takenAt time.Time
	// cursor is where in the queue the next search begins.
	cursor string
	// failuresInARow counts the failures since the sink last took anything.
	failuresInARow int
}

// findFaults is called when a batch has failed twice. If the sink takes a probe, it finds the
// events at fault. It returns how the sink failed, if it did.
func (r *relay) findFaults(ctx context.Context, q Queue, batch []*delivery, failure error) error {
	var err error
	if time.Since(r.probe.takenAt) < probeReuse {
		err = r.sendProbeAgain(ctx)
	} else {
		chosen := r.chooseProbe(ctx, q, batch)
		if chosen == nil {
			return failure
		}
		err = r.sendNewProbe(ctx, q, batch, chosen)
	}
	if err != nil {
		r.probe.takenAt = time.Time{}
		return err
	}
	return r.isolate(ctx, slices.DeleteFunc(slices.Clone(batch), func(d *delivery) bool { return !d.failed() }))
}

func (r *relay) sendNewProbe(ctx context.Context, q Queue, batch []*delivery, chosen *delivery) error {
	if err := r.publish(ctx, []*delivery{chosen}); err != nil {
		return err
	}
	r.probe = probe{taken: *chosen, takenAt: time.Now()}
	if !slices.ContainsFunc(batch, func(d *delivery) bool { return d.position == chosen.position }) {
		r.record(ctx, q, []*delivery{chosen})
	}
	return nil
}

func (r *relay) sendProbeAgain(ctx context.Context) error {
	r.probe.failuresInARow = 0
	return r.publish(ctx, []*delivery{&r.probe.taken})
}

// chooseProbe tries the batch's first event first, which keeps the order if the sink is only slow.
func (r *relay) chooseProbe(ctx context.Context, q Queue, batch []*delivery) *delivery {
	if len(batch) > 1 && r.tries == 2 {
		return new(*batch[0])
	}
	return r.findProbe(ctx, q, batch)
}

// findProbe looks at the next part of the queue, and so in time at all of it. It may find none.
func (r *relay) findProbe(ctx context.Context, q Queue, batch []*delivery) *delivery {
	var all, unlike []*delivery
	for range searchPages {
		items, _ := r.store.ListEvents(ctx, q, r.probe.cursor, MaxBatch) // the store logs its failure
		for _, item := range items {
			r.probe.cursor = item.Position
			if e, err := item.Entry(); err == nil && item.Position != batch[0].position {
				all = append(all, &delivery{position: item.Position, Entry: e})
				if e.Type != batch[0].Type || e.Body.Subject != batch[0].Body.Subject {
					unlike = append(unlike, all[len(all)-1])
				}
			}
		}
		if len(items) < MaxBatch {
			r.probe.cursor = ""
			break
		}
	}
	// The events at fault tend to come in a run, and to be of one type or one account.
	switch turn := r.tries % 3; {
	case len(all) == 0:
		return nil
	case turn == 0:
		return all[len(all)-1]
	case turn == 1 && len(unlike) > 0:
		return unlike[rand.N(len(unlike))]
	default:
		return all[rand.N(len(all))]
	}
}

// isolate sends a batch once more, and then halves it until the events at fault stand alone.
func (r *relay) isolate(ctx context.Context, batch []*delivery) error {
	err := r.publish(ctx, batch)
	failure, _ := errors.AsType[batchError](err)
	r.probe.failuresInARow++
	switch {
	case err == nil:
		r.probe.failuresInARow = 0
		return nil
	case failure.pause > 0 || ctx.Err() != nil || !r.leading.Load():
		return err
	case r.probe.failuresInARow > maxFailuresInARow:
		if err := r.sendProbeAgain(ctx); err != nil {
			return err
		}
	}
	switch {
	case len(batch) == 1:
		batch[0].atFault = true
		return nil
	case failure.timedOut:
		r.batchSize = max(min(r.batchSize, len(batch))/2, 1)
	}
	half := len(batch) / 2
	if err := r.isolate(ctx, batch[:half]); err != nil {
		return err
	}
	return r.isolate(ctx, batch[half:])
}
