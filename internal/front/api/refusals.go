package api

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
)

func (api *API) listRefusals(r *http.Request) (page Page[refusal.Record], err error) {
	account, err := idParameter(r, "account")
	requestID, requestErr := idParameter(r, "request_id")
	cursor, n, pageErr := pageOf(r)
	if err = cmp.Or(err, requestErr, pageErr); err != nil {
		return page, err
	}
	api.Refusals.Save(r.Context())
	all, err := api.Store.ListRefusals(r.Context(), account)
	if err != nil {
		return page, err
	}
	now := time.Now()
	all = slices.DeleteFunc(all, func(s refusal.Stored) bool { return s.Expired(now) || requestID != "" && s.RequestID != requestID })
	all, next := pageBy(all, func(s refusal.Stored) string {
		return latestFirst(time.UnixMilli(s.At)) + s.RequestID + " " + s.Code + " " + s.Owner
	}, cursor, n)
	records, err := api.Store.ReadRefusals(r.Context(), all)
	return newPage(records, next, same), err
}
