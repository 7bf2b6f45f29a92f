package outbox

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"
)

// A sink that fails on a batch may be down, or may fail on only some of its events. To tell
// which, the relay sends it one other event alone, as a witness. If the sink takes that, the
// relay halves the batch until the events at fault stand alone, and sets those aside.

const (
	// searchPages bounds the batches that are read in one search for a witness.
	searchPages = 10
	// witnessLife is how long a witness that the sink has taken can be sent again, in place of a new one.
	witnessLife = time.Minute
	// maxFruitless is how many failures in a row make the relay ask again whether the sink
	// is up. Halving a full batch takes ten.
	maxFruitless = 24
)

type witness struct {
	// taken is the last one that the sink took, at takenAt.
	taken   delivery
	takenAt time.Time
	// cursor is where in the queue the next search begins.
	cursor string
	// fruitless counts the failures since the sink last took anything.
	fruitless int
}

// blame is called when a batch has failed twice. If the sink takes a witness, it finds the
// events at fault. It returns how the sink failed, if it did.
func (r *relay) blame(ctx context.Context, q Queue, batch []*delivery, failure error) error {
	var err error
	if time.Since(r.witness.takenAt) < witnessLife {
		err = r.sendWitnessAgain(ctx)
	} else if chosen := r.chooseWitness(ctx, q, batch); chosen == nil {
		return failure
	} else if err = r.publish(ctx, []*delivery{chosen}); err == nil {
		r.witness = witness{taken: *chosen, takenAt: time.Now()}
		if !slices.ContainsFunc(batch, func(d *delivery) bool { return d.position == chosen.position }) {
			r.note(ctx, q, []*delivery{chosen})
		}
	}
	if err != nil {
		r.witness.takenAt = time.Time{}
		return err
	}
	return r.isolate(ctx, slices.DeleteFunc(slices.Clone(batch), func(d *delivery) bool { return !d.failed() }))
}

func (r *relay) sendWitnessAgain(ctx context.Context) error {
	r.witness.fruitless = 0
	return r.publish(ctx, []*delivery{&r.witness.taken})
}

// chooseWitness tries the batch's first event first, which keeps the order if the sink is only slow.
func (r *relay) chooseWitness(ctx context.Context, q Queue, batch []*delivery) *delivery {
	if len(batch) > 1 && r.failures == 2 {
		return new(*batch[0])
	}
	return r.findWitness(ctx, q, batch)
}

// findWitness looks at the next part of the queue, and so in time at all of it. It may find none.
func (r *relay) findWitness(ctx context.Context, q Queue, batch []*delivery) *delivery {
	var all, unlike []*delivery
	for range searchPages {
		items, _ := r.store.ListEvents(ctx, q, r.witness.cursor, MaxBatch) // the store logs its failure
		for _, item := range items {
			r.witness.cursor = item.Position
			if e, err := item.Entry(); err == nil && item.Position != batch[0].position {
				all = append(all, &delivery{position: item.Position, Entry: e})
				if e.Type != batch[0].Type || e.Body.Subject != batch[0].Body.Subject {
					unlike = append(unlike, all[len(all)-1])
				}
			}
		}
		if len(items) < MaxBatch {
			r.witness.cursor = ""
			break
		}
	}
	// The events at fault tend to come in a run, and to be of one type or one account.
	switch turn := r.failures % 3; {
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
	switch r.witness.fruitless++; {
	case err == nil:
		r.witness.fruitless = 0
		return nil
	case failure.pause > 0 || ctx.Err() != nil || !r.leading.Load():
		return err
	case r.witness.fruitless > maxFruitless:
		if err := r.sendWitnessAgain(ctx); err != nil {
			return err
		}
	}
	switch {
	case len(batch) == 1:
		batch[0].atFault = true
		return nil
	case failure.timedOut:
		r.size = max(min(r.size, len(batch))/2, 1)
	}
	half := len(batch) / 2
	if err := r.isolate(ctx, batch[:half]); err != nil {
		return err
	}
	return r.isolate(ctx, batch[half:])
}
