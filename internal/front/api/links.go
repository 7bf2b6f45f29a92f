package api

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// NewLink is the body of a POST of a link.
type NewLink struct {
	// Subject names, in the audit, the person who is to use it.
	Subject string `json:"subject,omitempty"`
}

// Link signs one person in, once.
type Link struct {
	Path      string    `json:"path"`
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}

func (api *API) portalLink(r *http.Request) (Link, error) {
	id, err := accountID(r)
	if err == nil {
		_, err = api.account(r.Context(), id)
	}
	if err == nil {
		err = api.checkRoom(r.Context(), id)
	}
	if err != nil {
		return Link{}, err
	}
	return api.link(r, id, signin.Record{Site: signin.Portal, Account: id})
}

// consoleLink gives a link that is made through api_admin no longer a life than its maker's key, session and account have.
func (api *API) consoleLink(r *http.Request) (Link, error) {
	return api.link(r, "", signin.Record{Site: signin.Console, Account: api.Actor.Account, KeyID: api.Actor.KeyID, SessionID: api.SessionID, Subject: api.Actor.Subject})
}

func (api *API) link(r *http.Request, about string, record signin.Record) (Link, error) {
	body, err := decode[NewLink](r)
	if err = cmp.Or(err, check(valid.Text("subject", body.Subject))); err != nil {
		return Link{}, err
	}
	site := api.Sites[record.Site]
	if site == nil {
		return Link{}, conflict("The config has no %[1]s. Add it to a site: api_%[1]s /%[1]s/*", record.Site)
	}
	if record.Account != "" {
		if err := api.bind(r.Context(), &record); err != nil {
			return Link{}, err
		}
	}
	record.IsLink, record.Subject = true, cmp.Or(record.Subject, body.Subject)
	token, err := signin.Create(api.audited(r, about, "", body), api.Store, &record)
	// A browser sends a fragment to no server, so it is in no log and no Referer.
	rest := "/sign-in#" + string(token)
	return Link{site.EscapedPath() + rest, site.String() + rest, record.ExpiresAt}, err
}

func (api *API) bind(ctx context.Context, record *signin.Record) error {
	account, err := api.Store.AccountByID(ctx, record.Account)
	if err != nil {
		return err
	}
	if record.Bind(account); account.Inactive {
		return errInactive
	}
	return nil
}

// KeyWorks reports whether a key would let its caller in, from an address if that is given, and with a role if that is.
func (api *API) KeyWorks(ctx context.Context, id string, from *auth.Source, role string) (bool, error) {
	k, err := api.key(ctx, id)
	if isNotFound(err) {
		return false, nil
	}
	caller := k.Caller(nil)
	return err == nil && !k.Revoked() && !k.Expired(time.Now()) && (from == nil || caller.CheckSource(*from) == nil) && (role == "" || k.Role == role), err
}
