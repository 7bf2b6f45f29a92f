package api

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
)

// audited returns the context for the call that makes a request's change, under which the store
// records it. details may be nil, and must hold no secret.
func (api *API) audited(r *http.Request, account, target string, details any) context.Context {
	e := &audit.Entry{ID: audit.NewID(), Time: time.Now().UTC().Truncate(time.Microsecond), Action: r.Pattern, Account: account, Target: target, Actor: api.Actor}
	if details != nil {
		e.Details, _ = json.Marshal(details) // it fails only for a time that is about to be refused
	}
	return audit.With(r.Context(), e)
}

// parametersOf returns a request's query, as the details of its change.
func parametersOf(r *http.Request) map[string]string {
	parameters := make(map[string]string)
	for name, values := range r.URL.Query() {
		parameters[name] = values[0]
	}
	return parameters
}

func (api *API) listAudit(r *http.Request) (Page[audit.Entry], error) {
	account, err := idParameter(r, "account")
	cursor, n, pageErr := pageOf(r)
	if err = cmp.Or(err, pageErr); err != nil {
		return Page[audit.Entry]{}, err
	}
	entries, next, err := api.Store.Audit(r.Context(), account, cursor, n)
	return newPage(entries, next, same), err
}
