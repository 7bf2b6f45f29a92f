package idempotency

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"
)

// A client that follows a 307 or 308 sends the same key to another URL. Each hop is an
// operation of its own, whose ID follows from the ID of the redirect before it. So a key
// has one chain of records, and only the end of the chain can be run.

// maxHops bounds the redirects that one key is followed through.
const maxHops = 10

// RedirectTarget returns the Target of the request that a response asks for in place of
// r, or nil if it does not ask for the same request elsewhere.
func (r Request) RedirectTarget(status int, location string) *Digest {
	repeatsRequest := status == http.StatusTemporaryRedirect || status == http.StatusPermanentRedirect
	if !repeatsRequest || location == "" {
		return nil
	}
	from, err := url.ParseRequestURI(r.URI)
	if err != nil {
		return nil
	}
	to, err := from.Parse(location)
	if err != nil {
		return nil
	}
	r.URI = to.RequestURI()
	if to.Host != "" {
		r.Host = to.Hostname()
	}
	return new(r.target())
}

func (rec *Record) redirects() bool { return rec.State == Done && rec.Response.Redirect != nil }

// nextHop returns the ID of the operation that follows a redirect, in the same shard.
// The token keeps it apart from the hops of an earlier use of the key.
func (rec *Record) nextHop() ID {
	sum := sha256.Sum256(slices.Concat(rec.ID[:], rec.Token[:]))
	next := ID(sum[:len(rec.ID)])
	next[0] = rec.ID[0]
	return next
}

// redirectClaim returns the claim under which a redirect is stored. The later hops are
// found only through it, so it lasts twice the TTL, and is followed during the first.
func (a *Attempt) redirectClaim() *Claim {
	claim := a.claim
	claim.TTL *= 2
	return &claim
}

// followRedirects looks for the hop that the attempt's request is, in the chain that begins with first. If
// there is one, the attempt turns to that hop, and fails with ErrAskAgain.
func (a *Attempt) followRedirects(ctx context.Context, first *Record) error {
	asked, rec := a.claim.Operation.Fingerprint, first
	for hop := 0; hop < maxHops && rec.redirects(); hop++ {
		next, err := a.keeper.store.Claim(ctx, &Claim{ID: rec.nextHop(), Token: a.claim.Token, OnlyRead: true})
		switch {
		case err != nil && !errors.Is(err, ErrNoOperation):
			return err
		case *rec.Response.Redirect == asked.Target && (next != nil || a.mayStartHop(first, time.Now())):
			a.claim.ID = rec.nextHop()
			return ErrAskAgain
		case next == nil:
			return nil
		}
		rec = next
	}
	return nil
}

// mayStartHop reports whether the attempt's request may be run as a new hop after first.
func (a *Attempt) mayStartHop(first *Record, now time.Time) bool {
	if now.Sub(time.UnixMilli(first.Operation.StartedAt)) >= a.policy.TTL {
		return false
	}
	return a.policy.ForgiveContent || first.Operation.Fingerprint.Content == a.claim.Operation.Fingerprint.Content
}
