package credential

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// Sessions says where session tokens are read from.
type Sessions struct {
	header, cookie string
	origins        *http.CrossOriginProtection
	// Foreign, unless nil, reads another application's sessions. The store must be a foreignStore.
	Foreign *token.ForeignSessions
}

// foreignStore is a store whose database another application can share.
type foreignStore interface {
	ReadForeign(ctx context.Context, key string) ([]byte, error)
}

// NewSessions reads tokens from a header and, unless it has no name, a cookie, with
// which only this site and the trusted origins may write.
func NewSessions(header, cookie string, trustedOrigins []string) (s *Sessions, err error) {
	s = &Sessions{header: header, cookie: cookie, origins: http.NewCrossOriginProtection()}
	if cookie != "" && (&http.Cookie{Name: cookie}).Valid() != nil {
		err = fmt.Errorf("%q is not the name of a cookie", cookie)
	}
	for _, origin := range trustedOrigins {
		err = errors.Join(err, s.origins.AddTrustedOrigin(origin))
	}
	return s, err
}

// Header returns the name of the header that is read.
func (s *Sessions) Header() string { return s.header }

// in returns the session token that a request presents, if any. A repeated token
// is no good: a sibling domain can plant a second cookie.
func (s *Sessions) in(r *http.Request) (Credential, error) {
	found := Credential{source: fromSessionHeader, isSession: true}
	values := r.Header[s.header]
	if strings.Join(values, "") == "" && s.cookie != "" {
		found.source, values = fromCookie, nil
		for _, cookie := range r.CookiesNamed(s.cookie) {
			values = append(values, cookie.Value)
		}
	}
	if len(values) > 1 {
		return Credential{}, problem.SessionInvalid
	}
	found.Value = strings.Join(values, "")
	return found, nil
}

// remove takes a session token off a request, and leaves its other cookies as they are.
func (s *Sessions) remove(h http.Header, c Credential) {
	if c.source == fromSessionHeader {
		delete(h, s.header)
	}
	var kept []string
	for _, line := range h["Cookie"] {
		pairs := slices.DeleteFunc(strings.Split(line, ";"), func(pair string) bool {
			name, value, _ := strings.Cut(pair, "=")
			return strings.TrimSpace(name) == s.cookie && strings.Trim(value, `" `) == c.Value
		})
		if len(pairs) > 0 {
			kept = append(kept, strings.TrimSpace(strings.Join(pairs, ";")))
		}
	}
	if kept == nil {
		delete(h, "Cookie")
		return
	}
	h["Cookie"] = kept
}

func (s *Sessions) authenticate(
	ctx context.Context, store Store, c Credential, r *http.Request, method string, now time.Time,
) (auth.Caller, error) {
	person, err := s.find(ctx, store, c.Value, now)
	if err != nil {
		return auth.Caller{}, err
	}
	if c.source == fromCookie && s.crossSiteWrite(r, method) {
		return auth.Caller{}, problem.CrossSite
	}
	caller, err := person.Caller(ctx, store, auth.Session)
	if auth.IsSessionToken(c.Value) {
		caller.SessionID = auth.SessionID(auth.HashOf(c.Value))
	}
	return caller, err
}

func (s *Sessions) find(ctx context.Context, store Store, token string, now time.Time) (*auth.Person, error) {
	if len(token) > auth.MaxSecretBytes {
		return nil, problem.SessionInvalid
	}
	if auth.IsSessionToken(token) {
		switch session, err := store.SessionByHash(ctx, auth.HashOf(token)); {
		case err == nil && now.Before(session.ExpiresAt):
			return &session.Person, nil
		case err != nil && !errors.Is(err, storeerr.ErrNotFound):
			return nil, err
		}
	}
	if s.Foreign == nil {
		return nil, problem.SessionInvalid
	}
	return s.Foreign.Find(ctx, store.(foreignStore).ReadForeign, token, now)
}

// crossSiteWrite takes a WebSocket for a write, though it starts with a GET.
func (s *Sessions) crossSiteWrite(r *http.Request, method string) bool {
	if r.Header.Get("Upgrade") != "" {
		method = http.MethodPost
	}
	return s.origins.Check(&http.Request{Method: method, URL: r.URL, Host: r.Host, Header: r.Header}) != nil
}
