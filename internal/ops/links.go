package ops

import (
	"cmp"
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// NewLink is a link that is to be made.
type NewLink struct {
	// Names, in the audit, the person who is to use the link.
	Subject string `json:"subject,omitempty"`
}

// Link signs one person in, once.
type Link struct {
	Path      string    `json:"path"`
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}

// CreatePortalLinkInput is the input of CreatePortalLink.
type CreatePortalLinkInput struct {
	Account string `path:"id"`
	NewLink `body:"optional json"`
}

// CreatePortalLink makes a link into an account's portal.
func (s *Service) CreatePortalLink(ctx context.Context, actor Actor, in CreatePortalLinkInput) (Link, error) {
	if _, err := s.accountFor(ctx, actor, in.Account, Operator); err != nil {
		return Link{}, err
	}
	if err := s.checkRoom(ctx, in.Account); err != nil {
		return Link{}, err
	}
	ctx = s.audited(ctx, actor, in, change{account: in.Account, details: in.NewLink})
	return s.createLink(ctx, in.NewLink, signin.Record{Site: signin.Portal, Account: in.Account})
}

// CreateConsoleLinkInput is the input of CreateConsoleLink.
type CreateConsoleLinkInput struct {
	NewLink `body:"optional json"`
}

// CreateConsoleLink makes a link into the console. The sign-in ends with the actor's key, session or account.
func (s *Service) CreateConsoleLink(ctx context.Context, actor Actor, in CreateConsoleLinkInput) (Link, error) {
	if err := actor.Require(Operator); err != nil {
		return Link{}, err
	}
	return s.createLink(s.audited(ctx, actor, in, change{details: in.NewLink}), in.NewLink, signin.Record{
		Site:      signin.Console,
		Account:   actor.Account,
		KeyID:     actor.KeyID,
		SessionID: actor.SessionID,
		Subject:   actor.Subject,
	})
}

func (s *Service) createLink(ctx context.Context, link NewLink, record signin.Record) (Link, error) {
	if err := check(valid.Text("subject", link.Subject)); err != nil {
		return Link{}, err
	}
	site := s.Sites[record.Site]
	if site == nil {
		return Link{}, refuse(Conflict, "The config has no %[1]s. Add it to a site: api_%[1]s /%[1]s/*", record.Site)
	}
	if record.Account != "" {
		acct, err := s.accounts.AccountByID(ctx, record.Account)
		if err != nil || acct.Inactive {
			return Link{}, cmp.Or(err, errInactive)
		}
		record.Bind(acct)
	}
	record.IsLink = true
	record.Subject = cmp.Or(record.Subject, link.Subject)
	token, err := signin.Create(ctx, s.signIns, &record)
	// A browser sends a fragment to no server, so the token is in no log and no Referer.
	rest := "/sign-in#" + string(token)
	return Link{Path: site.EscapedPath() + rest, URL: site.String() + rest, ExpiresAt: record.ExpiresAt}, err
}
