package idempotency

import (
	"context"
	"errors"
)

// ErrNothingStored means that the key which was looked up is free.
var ErrNothingStored = errors.New("no response is stored for the request")

// Lookup is Begin for a request that must not run. It writes nothing, and takes over no unknown outcome,
// whatever the policy says. Where Begin would give an attempt, it fails with ErrNothingStored.
func (k *Keeper) Lookup(ctx context.Context, gone <-chan struct{}, p Policy, claim Claim) (*Response, error) {
	p.ReleaseUnknown = false
	_, stored, err := k.Begin(ctx, recordReader{k.store}, gone, &p, claim)
	return stored, err
}

// recordReader is a Claimer that never takes a key.
type recordReader struct{ store Claimer }

func (r recordReader) Claim(ctx context.Context, c *Claim) (*Record, error) {
	c.OnlyRead = true
	rec, err := r.store.Claim(ctx, c)
	if errors.Is(err, ErrNoOperation) {
		return nil, ErrNothingStored
	}
	return rec, err
}
