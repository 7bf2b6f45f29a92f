package ops

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

type sessionStore interface {
	CreateSession(ctx context.Context, s auth.StoredSession) error
	SessionsOf(ctx context.Context, account string) ([]auth.StoredSession, error)
	DeleteSession(ctx context.Context, id string) error
	DeleteSessions(ctx context.Context, which []auth.StoredSession) (int, error)
}

const (
	defaultSessionTTL = Duration(24 * time.Hour)
	maxTTL            = Duration(366 * 24 * time.Hour)
)

func checkTTL(ttl Duration) error {
	if ttl <= 0 || ttl > maxTTL {
		return errors.New("ttl must be above zero, and at most 366d")
	}
	return nil
}

// NewSession is a session that is to be made.
type NewSession struct {
	Account string   `json:"account"`
	Subject string   `json:"subject"`
	Role    string   `json:"role,omitempty"`
	Scopes  []string `json:"scopes,omitempty"`
	// At most 366d. Default: 24h.
	TTL *Duration `json:"ttl,omitempty"`
}

// Session is a session that has just been made.
type Session struct {
	ID string `json:"id"`
	// Shown only now.
	Token     string    `json:"token"`
	ExpiresAt time.Time `json:"expires_at"`
}

// CreateSessionInput is the input of CreateSession.
type CreateSessionInput struct {
	NewSession `body:"json"`
}

// CreateSession makes a session, and its account if that is new.
func (s *Service) CreateSession(ctx context.Context, actor Actor, in CreateSessionInput) (Session, error) {
	ttl := *cmp.Or(in.TTL, new(defaultSessionTTL))
	session := auth.StoredSession{
		Person:    auth.Person{Account: in.Account, Subject: in.Subject, Scopes: in.Scopes},
		ExpiresAt: s.now().Add(time.Duration(ttl)).UTC().Truncate(time.Millisecond),
	}
	var roleErr error
	if in.Role != "" {
		session.Roles = []string{in.Role}
		roleErr = auth.ValidateRole(in.Role)
	}
	inputErr := check(roleErr, session.Validate(), session.Scopes.Validate(), checkTTL(ttl))
	if err := cmp.Or(actor.Require(Operator), inputErr); err != nil {
		return Session{}, err
	}
	if err := s.checkRoom(ctx, in.Account); err != nil {
		return Session{}, err
	}
	if err := account.Ensure(ctx, s.accounts, in.Account); err != nil {
		return Session{}, err
	}
	token := session.Mint()
	id := sessionID(session)
	ctx = s.audited(ctx, actor, in, change{account: in.Account, target: id, details: in.NewSession})
	return Session{ID: id, Token: token, ExpiresAt: session.ExpiresAt}, s.sessions.CreateSession(ctx, session)
}

func sessionID(session auth.StoredSession) string { return auth.SessionID(session.Hash) }

// OpenSession is a session in a list.
type OpenSession struct {
	ID        string    `json:"id"`
	Account   string    `json:"account"`
	Subject   string    `json:"subject"`
	Role      string    `json:"role"`
	Scopes    []string  `json:"scopes"`
	ExpiresAt time.Time `json:"expires_at"`
}

func viewSession(session auth.StoredSession) OpenSession {
	return OpenSession{
		ID:        sessionID(session),
		Account:   session.Account,
		Subject:   session.Subject,
		Role:      strings.Join(session.Roles, " "),
		Scopes:    orEmpty(session.Scopes),
		ExpiresAt: session.ExpiresAt,
	}
}

// SessionFilter chooses the sessions of an account, or of one of its users.
type SessionFilter struct {
	Account *string `query:"account" json:"account" required:"true"`
	Subject *string `query:"subject" json:"subject,omitempty"`
}

// openSessions returns the chosen sessions that have not expired.
func (s *Service) openSessions(ctx context.Context, actor Actor, f SessionFilter) ([]auth.StoredSession, error) {
	if err := cmp.Or(actor.requireOnList(f.Account, Operator), checkFilter("subject", f.Subject)); err != nil {
		return nil, err
	}
	if f.Account == nil {
		return nil, Invalidf("give the query parameter account")
	}
	all, err := s.sessions.SessionsOf(ctx, *f.Account)
	return slices.DeleteFunc(all, func(session auth.StoredSession) bool {
		return !s.now().Before(session.ExpiresAt) || f.Subject != nil && session.Subject != *f.Subject
	}), err
}

// checkFilter takes nil for no filter. An empty filter is refused, since it would choose everything.
func checkFilter(name string, id *string) error {
	if id == nil {
		return nil
	}
	return check(valid.ID(name, *id))
}

// ListSessionsInput is the input of ListSessions.
type ListSessionsInput struct {
	SessionFilter
	Paging
}

// ListSessions lists an account's sessions.
func (s *Service) ListSessions(ctx context.Context, actor Actor, in ListSessionsInput) (Page[OpenSession], error) {
	if err := cmp.Or(actor.Require(Operator), in.validate()); err != nil {
		return Page[OpenSession]{}, err
	}
	all, err := s.openSessions(longwork.Context(ctx), actor, in.SessionFilter)
	sessions, next := cutPage(all, in.Paging, sessionID)
	return newPage(mapped(sessions, viewSession), next), err
}

// SessionsDeleted is how many sessions have been ended.
type SessionsDeleted struct {
	Deleted int `json:"deleted"`
}

// DeleteSessionsInput is the input of DeleteSessions.
type DeleteSessionsInput struct {
	SessionFilter
}

// DeleteSessions ends the sessions of an account, or of one of its users.
func (s *Service) DeleteSessions(ctx context.Context, actor Actor, in DeleteSessionsInput) (SessionsDeleted, error) {
	ctx = longwork.Context(ctx)
	sessions, err := s.openSessions(ctx, actor, in.SessionFilter)
	if err != nil {
		return SessionsDeleted{}, err
	}
	n, err := s.sessions.DeleteSessions(s.audited(ctx, actor, in, change{details: in.SessionFilter}), sessions)
	return SessionsDeleted{Deleted: n}, err
}

// DeleteSessionInput is the input of DeleteSession.
type DeleteSessionInput struct {
	ID string `path:"id"`
}

// DeleteSession ends a session.
func (s *Service) DeleteSession(ctx context.Context, actor Actor, in DeleteSessionInput) (Deleted, error) {
	if err := actor.Require(Operator); err != nil {
		return Deleted{}, err
	}
	err := s.sessions.DeleteSession(s.audited(ctx, actor, in, change{target: in.ID}), in.ID)
	return deleted(in.ID), orNotFound("session", err)
}
