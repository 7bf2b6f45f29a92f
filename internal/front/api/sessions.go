package api

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
)

const (
	defaultSessionTTL = Duration(24 * time.Hour)
	maxTTL            = Duration(366 * 24 * time.Hour)
)

// NewSession is the body of a POST of a session.
type NewSession struct {
	Account string    `json:"account"`
	Subject string    `json:"subject"`
	Role    string    `json:"role,omitempty"`
	Scopes  []string  `json:"scopes,omitempty"`
	TTL     *Duration `json:"ttl,omitempty"`
}

// Session is a session that has just been made. Its token is shown only now.
type Session struct {
	ID        string    `json:"id"`
	Token     string    `json:"token"`
	ExpiresAt time.Time `json:"expires_at"`
}

func checkTTL(ttl Duration) error {
	if ttl <= 0 || ttl > maxTTL {
		return errors.New("ttl must be above zero, and at most 366d")
	}
	return nil
}

func (api *API) createSession(r *http.Request) (Session, error) {
	body, err := decode[NewSession](r)
	if err != nil {
		return Session{}, err
	}
	ttl := *cmp.Or(body.TTL, new(defaultSessionTTL))
	session := auth.StoredSession{
		Person:    auth.Person{Account: body.Account, Subject: body.Subject, Scopes: body.Scopes},
		ExpiresAt: time.Now().Add(time.Duration(ttl)).UTC().Truncate(time.Millisecond),
	}
	if body.Role != "" {
		session.Roles, err = []string{body.Role}, auth.ValidateRole(body.Role)
	}
	if err := check(err, session.Validate(), session.Scopes.Validate(), checkTTL(ttl)); err != nil {
		return Session{}, err
	}
	if err := api.checkRoom(r.Context(), body.Account); err != nil {
		return Session{}, err
	}
	if err := account.Ensure(r.Context(), api.Store, body.Account); err != nil {
		return Session{}, err
	}
	token := session.Mint()
	id := auth.SessionID(session.Hash)
	return Session{id, token, session.ExpiresAt}, api.Store.CreateSession(api.audited(r, body.Account, id, body), session)
}

func (api *API) deleteSession(r *http.Request) (Deleted, error) {
	id := r.PathValue("id")
	return Deleted{id, true}, named("session", api.Store.DeleteSession(api.audited(r, "", id, nil), id))
}

// OpenSession is a session in a list.
type OpenSession struct {
	ID        string    `json:"id"`
	Account   string    `json:"account"`
	Subject   string    `json:"subject"`
	Role      string    `json:"role"`
	Scopes    []string  `json:"scopes"`
	ExpiresAt time.Time `json:"expires_at"`
}

// SessionsDeleted is the answer to the deletion of many sessions.
type SessionsDeleted struct {
	Deleted int `json:"deleted"`
}

// sessions returns those that a request selects, and that have not expired.
func (api *API) sessions(r *http.Request) ([]auth.StoredSession, error) {
	account, err := idParameter(r, "account")
	subject, subjectErr := idParameter(r, "subject")
	if err = cmp.Or(err, subjectErr); err != nil || account == "" {
		return nil, cmp.Or(err, invalid("give the query parameter account"))
	}
	all, err := api.Store.SessionsOf(r.Context(), account)
	now := time.Now()
	return slices.DeleteFunc(all, func(s auth.StoredSession) bool {
		return !now.Before(s.ExpiresAt) || subject != "" && s.Subject != subject
	}), err
}

func (api *API) listSessions(r *http.Request) (Page[OpenSession], error) {
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[OpenSession]{}, err
	}
	all, err := api.sessions(r)
	page, next := pageBy(all, func(s auth.StoredSession) string { return auth.SessionID(s.Hash) }, cursor, n)
	return newPage(page, next, func(s auth.StoredSession) OpenSession {
		return OpenSession{auth.SessionID(s.Hash), s.Account, s.Subject, strings.Join(s.Roles, " "), append([]string{}, s.Scopes...), s.ExpiresAt}
	}), err
}

func (api *API) deleteSessions(r *http.Request) (SessionsDeleted, error) {
	all, err := api.sessions(r)
	if err != nil {
		return SessionsDeleted{}, err
	}
	n, err := api.Store.DeleteSessions(api.audited(r, "", "", parametersOf(r)), all)
	return SessionsDeleted{n}, err
}
