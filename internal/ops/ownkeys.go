package ops

import (
	"cmp"
	"context"
	"crypto/rand"
	"math"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

const (
	// maxEndedKeys bounds the keys that a customer can pile up, since a key that is revoked or has expired is kept.
	maxEndedKeys = 1000
	anyNumber    = math.MaxInt
)

var errKeyBeingMade = refuse(Conflict, "Another key is being made for this account. Try again in a moment.")

// owns reports whether the actor may see and change a key. A key with a role is the operator's, whatever its account.
func (a Actor) owns(k *auth.Key) bool {
	return !a.isCustomer() || k.Account == a.Account && k.Role == ""
}

// checkOwnKey fails alike for a key that does not exist and a key that is not the customer's.
func (s *Service) checkOwnKey(ctx context.Context, actor Actor, id string) error {
	switch k, err := s.key(ctx, id); {
	case err != nil && !IsRefusal(err):
		return err
	case err != nil || !actor.owns(&k):
		return notFound("key")
	case s.configKey(id) != nil:
		return refuse(Conflict, "Only the operator of this API can change this key.")
	default:
		return nil
	}
}

// CreateOwnKeyInput is all that a customer chooses of a key. A sandbox key, for
// example, would have limits of its own, and perhaps be free.
type CreateOwnKeyInput struct {
	Name string
	// Scopes can be left out if the actor's KeyPolicy leaves no choice.
	Scopes []string
}

// CreateOwnKey makes a live secret key of the customer's own account, within the actor's KeyPolicy.
func (s *Service) CreateOwnKey(ctx context.Context, actor Actor, in CreateOwnKeyInput) (Key, error) {
	scopes, scopesErr := actor.KeyPolicy.choose(in.Scopes)
	if err := cmp.Or(actor.requireOn(actor.Account, Owner), scopesErr); err != nil {
		return Key{}, err
	}
	return s.withRoomForKey(ctx, actor, func() (Key, error) {
		key := KeyChange{Account: &actor.Account, Name: &in.Name, Scopes: &scopes}
		return s.createKey(ctx, actor, CreateKeyInput{Key: key, MustExist: true})
	})
}

func (p KeyPolicy) choose(scopes []string) ([]string, error) {
	unlisted := func(scope string) bool { return !slices.Contains(p.Scopes, scope) }
	switch {
	case len(scopes) == 0 && len(p.Scopes) <= 1:
		return orEmpty(p.Scopes), nil
	case len(scopes) == 0 || slices.ContainsFunc(scopes, unlisted):
		return nil, Invalidf("Choose at least one of the scopes that are listed.")
	default:
		return slices.Compact(slices.Sorted(slices.Values(scopes))), nil
	}
}

// withRoomForKey runs add if the customer's account has room for another working key. It holds
// the account's one slot meanwhile, so that two calls at once cannot both add the last key.
func (s *Service) withRoomForKey(ctx context.Context, actor Actor, add func() (Key, error)) (Key, error) {
	if actor.KeyPolicy.MaxKeys == 0 {
		return Key{}, refuse(Conflict,
			"Only the operator of this API can add a key. You can rotate one, if the old one stops working now.")
	}
	slot := &limit.Slot{
		Counter:  limit.NewCounter(portalRule, limit.Subject{Kind: "keys", Value: actor.Account}),
		Capacity: 1,
		Lease:    time.Minute,
	}
	rand.Read(slot.Token[:])
	uncancelable := context.WithoutCancel(ctx)
	defer func() { _ = s.limits.Vacate(uncancelable, slot) }() // or else its lease ends
	if taken, err := s.limits.Occupy(uncancelable, slot); err != nil || !taken {
		return Key{}, cmp.Or(err, errKeyBeingMade)
	}
	if err := s.checkKeyCounts(ctx, actor, actor.KeyPolicy.MaxKeys); err != nil {
		return Key{}, err
	}
	return add()
}

// checkKeyCounts refuses a customer who has maxWorking keys that work, or too many that have ended.
func (s *Service) checkKeyCounts(ctx context.Context, actor Actor, maxWorking int) error {
	var working, ended int
	for position := ""; ; {
		keys, next, err := s.readKeys(longwork.Context(ctx), actor.Account, position, MaxPageSize)
		for _, k := range keys {
			if !s.keyWorks(k) {
				ended++
			} else if actor.owns(&k) {
				working++
			}
		}
		switch {
		case err != nil:
			return err
		case working >= maxWorking:
			return refuse(Conflict, "This account can have %d working keys, and has that many. Revoke one first.",
				maxWorking)
		case ended >= maxEndedKeys:
			share.Over("keys", actor.Account)
			return refuse(Conflict, "This account has %d keys that are revoked or have expired, so only the operator "+
				"of this API can add another. You can still revoke a key.", maxEndedKeys)
		case next == "":
			return nil
		}
		position = next
	}
}
