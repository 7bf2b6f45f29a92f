// Package signin lets people into the portal and the console.
//
// A sign-in is one record. It starts as a link, and one commit turns it into a cookie with a new secret,
// so a link works once, on any node. The records are apart from keys and sessions, so neither is an API credential.
package signin

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// How long a link lasts, and then its cookie.
const (
	LinkLife   = 15 * time.Minute
	CookieLife = 12 * time.Hour
)

// maxForms is how many of a sign-in's latest forms are remembered. An older page's form can no longer be sent.
const maxForms = 100

// Site is what a sign-in opens.
type Site string

// The sites.
const (
	Portal  Site = "portal"
	Console Site = "console"
)

// Refusals. ErrInvalid says no more than that, since whoever meets it is a stranger.
var (
	ErrInvalid   = errors.New("the sign-in is not known, or has ended")
	ErrFormSent  = errors.New("the form has been sent already")
	ErrFormStale = errors.New("the form is not of this sign-in, or is too old")
)

// Record is a sign-in, without its secret.
type Record struct {
	Site Site `json:"site"`
	// Account is the portal's own. In the console it is the operator's, if the link was made through api_admin.
	Account string `json:"account,omitempty"`
	// Generation and Deactivations are the account's. The sign-in ends when either changes.
	Generation    int64 `json:"life,omitempty"`
	Deactivations int   `json:"deactivations,omitempty"`
	// KeyID, unless empty, is the key that was pasted, or that made the link. The sign-in ends with the key.
	KeyID string `json:"key_id,omitempty"`
	// SessionID, unless empty, is the session that made the link, with which it ends likewise.
	SessionID string `json:"session_id,omitempty"`
	// Subject names the person in the audit.
	Subject string `json:"subject,omitempty"`

	Hash      auth.Hash `json:"hash"`
	IsLink    bool      `json:"is_link,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`

	// Sent counts the forms that have been sent, and Forms holds the nonces of the latest.
	Sent  int      `json:"sent,omitempty"`
	Forms []string `json:"forms,omitempty"`
}

// Store keeps records, and deletes them some time after they expire. It caches none.
// An absent record gives storeerr.ErrNotFound.
type Store interface {
	CreateSignIn(ctx context.Context, id string, r Record) error
	SignIn(ctx context.Context, id string) (Record, error)
	// UpdateSignIn may call change more than once. An error from it changes nothing.
	UpdateSignIn(ctx context.Context, id string, change func(*Record) error) error
	DeleteSignIn(ctx context.Context, id string) error
	SessionByID(ctx context.Context, id string) (auth.StoredSession, error)
}

// Token is a record's ID, a dot, and its secret.
type Token string

const idLength, secretLength = 26, 52

func (t Token) id() string { return string(t[:idLength]) }

func (t Token) isWellFormed() bool {
	return len(t) == idLength+1+secretLength && strings.Trim(string(t), ".ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") == ""
}

// mint gives r a new secret and a new expiry.
func (r *Record) mint(id string, now time.Time) Token {
	lifetime := CookieLife
	if r.IsLink {
		lifetime = LinkLife
	}
	token := id + "." + rand.Text() + rand.Text()
	r.Hash, r.ExpiresAt = auth.HashOf(token), now.UTC().Add(lifetime).Truncate(time.Second)
	return Token(token)
}

// check compares digests, so the time that it takes tells nothing of the secret.
func (r *Record) check(site Site, t Token, asLink bool, now time.Time) error {
	if r.Site != site || r.IsLink != asLink || r.Hash != auth.HashOf(string(t)) || !now.Before(r.ExpiresAt) {
		return ErrInvalid
	}
	return nil
}

// Bind has the sign-in end when an account is deactivated or erased.
func (r *Record) Bind(account *account.Account) {
	r.Account, r.Generation, r.Deactivations = account.ID, account.Generation.At, account.Deactivations
}

// Create stores a link or a cookie, and returns its token.
func Create(ctx context.Context, store Store, r *Record) (Token, error) {
	token := r.mint(rand.Text(), time.Now())
	return token, store.CreateSignIn(ctx, token.id(), *r)
}

// Redeem spends a link, and returns the token of its cookie.
func Redeem(ctx context.Context, store Store, site Site, link Token) (cookie Token, err error) {
	if !link.isWellFormed() {
		return "", ErrInvalid
	}
	// Whoever has had a link knows its ID, and a wrong secret for that must cost no more than a read.
	stored, err := store.SignIn(ctx, link.id())
	if err != nil {
		return "", orInvalid(err)
	}
	if err := stored.check(site, link, true, time.Now()); err != nil {
		return "", err
	}
	err = store.UpdateSignIn(ctx, link.id(), func(r *Record) error {
		if err := r.check(site, link, true, time.Now()); err != nil {
			return err
		}
		r.IsLink = false
		cookie = r.mint(link.id(), time.Now())
		return nil
	})
	return cookie, orInvalid(err)
}

func orInvalid(err error) error {
	if errors.Is(err, storeerr.ErrNotFound) || errors.As(err, new(*auth.Refusal)) {
		return ErrInvalid
	}
	return err
}

// Session is a sign-in whose cookie has been shown.
type Session struct {
	Record
	store Store
	token Token
}

// Open returns the session of a cookie. The caller must check its key, if it has one.
func Open(ctx context.Context, store Store, accounts account.Lookup, site Site, cookie Token) (*Session, error) {
	if !cookie.isWellFormed() {
		return nil, ErrInvalid
	}
	r, err := store.SignIn(ctx, cookie.id())
	if err != nil {
		return nil, orInvalid(err)
	}
	now := time.Now()
	if err := r.check(site, cookie, false, now); err != nil {
		return nil, err
	}
	if r.Account != "" {
		current, err := auth.ActiveAccount(ctx, accounts, r.Account)
		if err != nil {
			return nil, orInvalid(err)
		}
		// A cache that is behind can have a lower number, but never a higher.
		if current.Generation.At > r.Generation || current.Deactivations > r.Deactivations {
			return nil, ErrInvalid
		}
	}
	if r.SessionID != "" {
		maker, err := store.SessionByID(ctx, r.SessionID)
		if err != nil {
			return nil, orInvalid(err)
		}
		if !now.Before(maker.ExpiresAt) {
			return nil, ErrInvalid
		}
	}
	return &Session{r, store, cookie}, nil
}

// End signs out.
func (s *Session) End(ctx context.Context) error {
	if err := s.store.DeleteSignIn(ctx, s.token.id()); !errors.Is(err, storeerr.ErrNotFound) {
		return err
	}
	return nil
}

// NewForm returns a token for the forms of one page. No other site could make it.
func (s *Session) NewForm() string { return s.signForm(s.Sent, rand.Text()[:12]) }

func (s *Session) signForm(sent int, nonce string) string {
	text, mac := fmt.Sprint(sent, ".", nonce), hmac.New(sha256.New, []byte(s.token))
	mac.Write([]byte(text))
	return text + "." + hex.EncodeToString(mac.Sum(nil)[:16])
}

// SpendForm succeeds once for each of the session's form tokens, on any node.
func (s *Session) SpendForm(ctx context.Context, form string) error {
	count, rest, _ := strings.Cut(form, ".")
	nonce, _, _ := strings.Cut(rest, ".")
	sent, _ := strconv.Atoi(count) // or else the signature differs
	if !hmac.Equal([]byte(form), []byte(s.signForm(sent, nonce))) {
		return ErrFormStale
	}
	return orInvalid(s.store.UpdateSignIn(ctx, s.token.id(), func(r *Record) error {
		switch {
		case slices.Contains(r.Forms, nonce):
			return ErrFormSent
		case r.Sent-sent >= maxForms:
			return ErrFormStale
		}
		r.Sent++
		r.Forms = append(r.Forms[max(0, len(r.Forms)-maxForms+1):], nonce)
		s.Sent = r.Sent
		return nil
	}))
}
