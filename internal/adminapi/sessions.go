package adminapi

import (
	"cmp"
	"errors"
	"net/http"
	"time"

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
	if err := api.ensureAccount(r.Context(), body.Account); err != nil {
		return Session{}, err
	}
	token := session.Mint()
	return Session{auth.SessionID(session.Hash), token, session.ExpiresAt}, api.Store.CreateSession(r.Context(), session)
}

func (api *API) deleteSession(r *http.Request) (Deleted, error) {
	id := r.PathValue("id")
	return Deleted{id, true}, named("session", api.Store.DeleteSession(r.Context(), id))
}
