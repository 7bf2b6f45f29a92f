package token

import (
	"cmp"
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// foreignCacheFor is how long another application's session is served without reading
// it again. Nothing tells us when it ends.
const foreignCacheFor = time.Second

// ForeignReader reads another application's keys.
type ForeignReader func(ctx context.Context, key string) ([]byte, error)

// ForeignSessions reads the sessions that another application keeps as JSON.
type ForeignSessions struct {
	Prefix string
	// An empty AccountField or SubjectField is looked for under the usual names.
	AccountField, SubjectField, RoleField string

	cache *otter.Cache[auth.Hash, *cachedPerson]
}

// NewForeignSessions returns a reader with the settings of f.
func NewForeignSessions(f ForeignSessions) *ForeignSessions {
	f.cache = newCache()
	return &f
}

// Find returns the person of a token. It fails with a *problem.Problem, or with read's error.
func (f *ForeignSessions) Find(
	ctx context.Context, read ForeignReader, token string, now time.Time,
) (*auth.Person, error) {
	hash := auth.HashOf(token)
	if r, ok := f.cache.GetIfPresent(hash); ok && now.Before(r.until) {
		return &r.Person, nil
	}
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' || r == '{' }) {
		return nil, problem.SessionInvalid
	}
	value, err := read(ctx, f.Prefix+token)
	if err != nil {
		return nil, err
	}
	var session claims
	if json.Unmarshal(value, &session) != nil {
		return nil, problem.SessionInvalid
	}
	person := auth.Person{
		Account: session.id(f.AccountField), Subject: session.id(f.SubjectField), Roles: session.roles(f.RoleField),
	}
	if f.SubjectField == "" {
		person.Subject = cmp.Or(session.id("subject"), session.id("user_id"))
	}
	if f.AccountField == "" {
		person.Account = cmp.Or(session.id("account"), "session:"+person.Subject)
	}
	if person.Validate() != nil {
		return nil, problem.SessionInvalid // nobody has logged in to it
	}
	f.cache.Set(hash, &cachedPerson{Person: person, until: now.Add(foreignCacheFor), size: uint32(len(value))})
	return &person, nil
}
