package erasure

import "context"

type pinKey struct{}

// Pin returns a context for a change to an account that has been seen to exist. If that generation of the
// account has ended by the commit, the change fails with ErrPending, and does not create the account again.
func Pin(ctx context.Context, seen AccountGeneration) context.Context {
	return context.WithValue(ctx, pinKey{}, seen)
}

// Forbids reports whether an account whose generation is now g must not be changed
// under ctx: it is being erased, or has been erased since ctx was pinned to it.
func (g AccountGeneration) Forbids(ctx context.Context) bool {
	seen, pinned := ctx.Value(pinKey{}).(AccountGeneration)
	return g.Pending || pinned && seen.TombstoneKey == g.TombstoneKey && seen.EndedBy(g.Tombstone)
}
