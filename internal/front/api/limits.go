package api

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

var limitSelectors = []string{"key", "account", "ip"}

// kindsOfKey has a key for each of the counts that an account can have under one rule.
var kindsOfKey = []auth.Key{
	{Type: auth.Secret, Environment: auth.Live},
	{Type: auth.Secret, Environment: auth.Sandbox},
	{Type: auth.Publishable, Environment: auth.Live},
	{Type: auth.Publishable, Environment: auth.Sandbox},
}

// Window is one rate limit of a caller, and what is left of it.
type Window struct {
	// Name is that of the api_limit directive.
	Name string `json:"name"`
	// By is what the window counts: key, account, plan or ip.
	By string `json:"by"`
	// Environment is set for a plan's window.
	Environment string `json:"environment,omitempty"`
	// Publishable is set for a window that an account's publishable keys have to themselves.
	Publishable bool `json:"publishable,omitempty"`
	Limit
	Remaining int64 `json:"remaining"`
	// ResetAt is when Remaining next grows, or nil if nothing is used.
	ResetAt *time.Time `json:"reset_at"`
}

// window is a limit that a rule puts on a subject.
type window struct {
	rule    string
	subject limit.Subject
	limit   limit.Limit
}

func (w window) counter() limit.Counter { return limit.NewCounter(w.rule, w.subject) }

// windows returns the windows in which the selected caller's requests count,
// but for those that other callers share through a placeholder or by global.
func (api *API) windows(r *http.Request) ([]window, error) {
	parties, counts, err := api.parties(r)
	if err != nil {
		return nil, err
	}
	var windows []window
	for _, rule := range api.Rules {
		for _, party := range parties {
			subject, limits := rule.Apply(party)
			for _, l := range limits {
				if w := (window{rule.Name, subject, l}); counts(subject) && !slices.Contains(windows, w) {
					windows = append(windows, w)
				}
			}
		}
	}
	return windows, nil
}

// parties returns the callers that a request selects, and which subjects are theirs.
func (api *API) parties(r *http.Request) ([]policy.Party, func(limit.Subject) bool, error) {
	ctx, query := r.Context(), r.URL.Query()
	switch {
	case len(query) != 1:
		return nil, nil, invalid("give one of the query parameters key, account and ip")
	case query.Has("key"):
		k, err := api.key(ctx, query.Get("key"))
		if err != nil {
			return nil, nil, err
		}
		parties, err := api.partiesWith(ctx, k.Account, k)
		return parties, func(s limit.Subject) bool { return policy.By(s.Kind) == policy.ByKey || policy.CountsAccount(s) }, err
	case query.Has("account"):
		if err := check(valid.ID("account", query.Get("account"))); err != nil {
			return nil, nil, err
		}
		parties, err := api.partiesWith(ctx, query.Get("account"), kindsOfKey...)
		return parties, policy.CountsAccount, err
	default:
		addr, err := netip.ParseAddr(query.Get("ip"))
		if err != nil {
			return nil, nil, invalid("%q is not an IP address", query.Get("ip"))
		}
		party := policy.Party{Caller: &auth.Caller{Type: auth.Anonymous}, Plan: api.Plans.Of(nil), IP: addr.String()}
		return []policy.Party{party}, func(s limit.Subject) bool { return policy.By(s.Kind) == policy.ByIP }, nil
	}
}

func (api *API) partiesWith(ctx context.Context, accountID string, keys ...auth.Key) ([]policy.Party, error) {
	account, err := api.account(ctx, accountID)
	var parties []policy.Party
	for _, k := range keys {
		parties = append(parties, policy.Party{Caller: new(k.Caller(&account)), Plan: api.Plans.Of(&account)})
	}
	return parties, err
}

func (api *API) getLimits(r *http.Request) (Page[Window], error) {
	windows, err := api.windows(r)
	if err != nil {
		return Page[Window]{}, err
	}
	page := Page[Window]{Items: []Window{}}
	for _, w := range windows {
		d, err := api.Store.Spend(r.Context(), limit.Spend{Counter: w.counter(), Limits: []limit.Limit{w.limit}})
		if err != nil {
			return Page[Window]{}, err
		}
		if w.subject.Publishable && d.Reset == 0 && r.URL.Query().Has("account") {
			continue // most accounts have no such key
		}
		view := Window{
			Name: w.rule, By: w.subject.Kind, Environment: w.subject.Qualifier, Publishable: w.subject.Publishable,
			Limit: Limit{w.limit.Requests, Duration(w.limit.Window)}, Remaining: d.Remaining,
		}
		if d.Reset > 0 {
			view.ResetAt = timeOrNull(d.At.Add(d.Reset).Truncate(time.Millisecond))
		}
		page.Items = append(page.Items, view)
	}
	return page, nil
}

func (api *API) resetLimits(r *http.Request) (Page[Window], error) {
	windows, err := api.windows(r)
	if err != nil {
		return Page[Window]{}, err
	}
	query := r.URL.Query()
	account := query.Get("account")
	if query.Has("key") {
		k, err := api.key(r.Context(), query.Get("key"))
		if account = k.Account; err != nil {
			return Page[Window]{}, err
		}
	}
	if err := api.Store.RecordAudit(api.audited(r, account, query.Get("key"), parametersOf(r))); err != nil {
		return Page[Window]{}, err
	}
	for _, w := range windows {
		if err := api.Store.ResetLimits(r.Context(), w.counter(), []limit.Limit{w.limit}); err != nil {
			return Page[Window]{}, err
		}
	}
	return api.getLimits(r)
}
