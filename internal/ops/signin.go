package ops

import (
	"context"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
)

type signInStore interface {
	signin.Store
	auth.Lookup
}

var (
	// guessLimit is for the wrong keys from one address.
	guessLimit = limit.Limit{Requests: 10, Window: 10 * time.Minute}
	// keySignInLimit is for the sign-ins with one key, and accountSignInLimit for those with all of an account's keys.
	keySignInLimit     = limit.Limit{Requests: 30, Window: time.Hour}
	accountSignInLimit = limit.Limit{Requests: 300, Window: time.Hour}
	// formLimit is for the forms of an account's owners, or of one key's holders.
	formLimit = limit.Limit{Requests: 300, Window: time.Hour}
)

var (
	errBadLink = refuse(BadLink, "This link has been used, or has expired. Ask for a new one.")
	errBadKey  = refuse(BadKey, "That is not a secret key that works. Check that it was copied whole.")
)

// SignIn is someone who has signed in to the console or the portal.
type SignIn struct {
	Actor Actor
	// Cookie is the token with which the person comes back.
	Cookie  signin.Token
	session *signin.Session
}

// SignInInput is the token of a link or of a cookie, and the site at which it is shown.
type SignInInput struct {
	Site  signin.Site
	Token signin.Token
}

// ResumeSignIn finds who has a cookie, and gives the stranger that person's access. It fails with
// signin.ErrInvalid if the sign-in is not known, or has ended.
func (s *Service) ResumeSignIn(ctx context.Context, stranger Actor, in SignInInput) (*SignIn, error) {
	session, err := signin.Open(ctx, s.signIns, s.signIns, in.Site, in.Token)
	if err != nil {
		return nil, err
	}
	actor := stranger
	actor.Account, actor.KeyID, actor.Subject = session.Account, session.KeyID, session.Subject
	switch {
	case in.Site == signin.Console:
		actor.Access = Operator
	case session.KeyID == "":
		actor.Access = Owner
	default:
		actor.Access = KeyHolder
	}
	if session.KeyID != "" {
		if err := s.checkSignInKey(ctx, actor); err != nil {
			return nil, err
		}
	}
	return &SignIn{Actor: actor, Cookie: in.Token, session: session}, nil
}

// checkSignInKey fails unless the key with which a sign-in began would still begin it. An operator's
// address is not checked, since a server may have made the link for a person elsewhere.
func (s *Service) checkSignInKey(ctx context.Context, actor Actor) error {
	k, err := s.key(ctx, actor.KeyID)
	if err != nil && !isNotFound(err) {
		return err
	}
	allowed := k.Role == "admin"
	if actor.isCustomer() {
		allowed = new(k.Caller(nil)).CheckSource(auth.Source{IP: actor.IP}) == nil
	}
	if err != nil || !allowed || !s.keyWorks(k) {
		return signin.ErrInvalid
	}
	return nil
}

// SignInWithLink spends a link.
func (s *Service) SignInWithLink(ctx context.Context, stranger Actor, in SignInInput) (signIn *SignIn, err error) {
	cookie, err := signin.Redeem(ctx, s.signIns, in.Site, in.Token)
	if err == nil {
		signIn, err = s.ResumeSignIn(ctx, stranger, SignInInput{Site: in.Site, Token: cookie})
	}
	if errors.Is(err, signin.ErrInvalid) {
		return nil, errBadLink
	}
	return signIn, err
}

// SignInWithKey lets the holder of a secret key into the portal.
func (s *Service) SignInWithKey(ctx context.Context, stranger Actor, secret string) (*SignIn, error) {
	caller, err := s.tryKey(ctx, stranger.IP, secret)
	if err != nil {
		return nil, err
	}
	account := caller.Account.ID
	for _, spend := range []limit.Spend{
		portalSpend(account, limit.Subject{Kind: "sign-ins", Value: caller.KeyID}, keySignInLimit),
		portalSpend(account, limit.Subject{Kind: "sign-ins of an account", Value: account}, accountSignInLimit),
	} {
		spend.Expendable = true
		if _, err := s.spend(context.WithoutCancel(ctx), "tries", spend); err != nil {
			return nil, err
		}
	}
	record := signin.Record{Site: signin.Portal, KeyID: caller.KeyID}
	record.Bind(caller.Account)
	cookie, err := signin.Create(ctx, s.signIns, &record)
	if err != nil {
		return nil, err
	}
	return s.ResumeSignIn(ctx, stranger, SignInInput{Site: signin.Portal, Token: cookie})
}

// tryKey counts a guess before it tries the key, so that many guesses at once do not pass the limit.
func (s *Service) tryKey(ctx context.Context, ip, secret string) (auth.Caller, error) {
	network := policy.Network(ip)
	guess := portalSpend(share.OfAddress(network), limit.Subject{Kind: "guesses", Value: network}, guessLimit)
	guess.Expendable = true
	guessedAt, err := s.spend(context.WithoutCancel(ctx), "tries", guess)
	if err != nil {
		return auth.Caller{}, err
	}
	caller, err := s.Keyring.Authenticate(ctx, s.signIns, secret, s.now())
	unfit := err == nil && (caller.Type != auth.Secret || caller.CheckSource(auth.Source{IP: ip}) != nil)
	if unfit || IsRefusal(err) {
		return auth.Caller{}, errBadKey
	}
	_ = s.limits.Unspend(context.WithoutCancel(ctx), guess, guessedAt) // on failure the limit is only too cautious
	return caller, err
}

// SignOut ends a sign-in.
func (s *Service) SignOut(ctx context.Context, signIn *SignIn) error { return signIn.session.End(ctx) }

// NewFormToken returns a token for the forms of one page.
func (s *SignIn) NewFormToken() string { return s.session.NewForm() }

// SpendForm succeeds once for each of a sign-in's form tokens, and for a customer only so often.
func (s *Service) SpendForm(ctx context.Context, signIn *SignIn, token string) error {
	if actor := signIn.Actor; actor.isCustomer() {
		// Each key has its own count, so that a leaked key does not use up the owner's forms.
		subject := limit.Subject{Kind: "forms", Qualifier: actor.KeyID, Value: actor.Account}
		form := portalSpend(actor.Account, subject, formLimit)
		if _, err := s.spend(context.WithoutCancel(ctx), "tries", form); err != nil {
			return err
		}
	}
	return explain(signIn.session.SpendForm(ctx, token))
}
