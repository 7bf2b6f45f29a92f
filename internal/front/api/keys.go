package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// Key is an API key as the API shows it.
type Key struct {
	ID string `json:"id"`
	// Secret is shown once, when the key is made.
	Secret         string            `json:"secret,omitempty"`
	Account        string            `json:"account"`
	Name           string            `json:"name"`
	Type           string            `json:"type"`
	Environment    string            `json:"environment"`
	Scopes         []string          `json:"scopes"`
	Role           string            `json:"role"`
	Limits         []Limit           `json:"limits"`
	AllowedIPs     []string          `json:"allowed_ips"`
	AllowedOrigins []string          `json:"allowed_origins"`
	Metadata       map[string]string `json:"metadata"`
	Quota          *ledger.Quota     `json:"quota"`
	// Status is active, expired or revoked.
	Status string `json:"status"`
	// Source is store or config.
	Source     string     `json:"source"`
	CreatedAt  *time.Time `json:"created_at"`
	ExpiresAt  *time.Time `json:"expires_at"`
	RevokedAt  *time.Time `json:"revoked_at"`
	LastUsedAt *time.Time `json:"last_used_at"`
}

// Limit is one of a key's rate limits.
type Limit struct {
	Requests int64    `json:"requests"`
	Window   Duration `json:"window"`
}

func (api *API) viewKey(k auth.Key) Key {
	view := Key{
		ID: k.ID, Account: k.Account, Name: k.Name, Type: string(k.Type), Environment: string(k.Environment),
		Scopes: append([]string{}, k.Scopes...), Role: k.Role, Limits: []Limit{}, Status: "active", Source: "store",
		AllowedIPs: mapped(k.AllowedIPs, netaddr.FormatRange), AllowedOrigins: append([]string{}, k.AllowedOrigins...),
		Metadata:  viewMetadata(k.Metadata),
		CreatedAt: timeOrNull(k.CreatedAt), ExpiresAt: timeOrNull(k.ExpiresAt), RevokedAt: timeOrNull(k.RevokedAt),
	}
	for _, l := range k.Limits {
		view.Limits = append(view.Limits, Limit{l.Requests, Duration(l.Window)})
	}
	if k.Quota.Declared() {
		view.Quota = &k.Quota
	}
	switch {
	case k.Revoked():
		view.Status = "revoked"
	case k.Expired(time.Now()):
		view.Status = "expired"
	}
	if configured := api.Keyring[k.Hash]; configured != nil && configured.ID == k.ID {
		view.Source = "config"
	}
	return view
}

// viewKeys shows keys with the time of their last use.
func (api *API) viewKeys(ctx context.Context, keys []auth.Key, next string) (Page[Key], error) {
	page := newPage(keys, next, api.viewKey)
	used, err := api.Store.KeysLastUsed(ctx, keys)
	for i, at := range used {
		page.Items[i].LastUsedAt = timeOrNull(at)
	}
	return page, err
}

// viewChangedKey leaves out the last use if it cannot be read: the change was made.
func (api *API) viewChangedKey(ctx context.Context, k auth.Key, err error) (Key, error) {
	if err != nil {
		return Key{}, named("key", err)
	}
	page, _ := api.viewKeys(ctx, []auth.Key{k}, "")
	return page.Items[0], nil
}

// KeyChange is the body of a POST or PATCH of a key.
type KeyChange struct {
	Account     *string              `json:"account,omitempty"`
	Name        *string              `json:"name,omitempty"`
	Type        *string              `json:"type,omitempty"`
	Environment *string              `json:"environment,omitempty"`
	Scopes      *[]string            `json:"scopes,omitempty"`
	Role        *string              `json:"role,omitempty"`
	Limits      Nullable[[]Limit]    `json:"limits,omitzero"`
	ExpiresAt   Nullable[*time.Time] `json:"expires_at,omitzero"`

	AllowedIPs     Nullable[[]string]         `json:"allowed_ips,omitzero"`
	AllowedOrigins Nullable[[]string]         `json:"allowed_origins,omitzero"`
	Metadata       Nullable[account.Metadata] `json:"metadata,omitzero"`
	Quota          Nullable[*KeyQuota]        `json:"quota,omitzero"`
}

// KeyQuota is a cap on what a key spends. It needs its amount, since zero is a cap too.
type KeyQuota struct {
	Amount *int64 `json:"amount"`
	Per    string `json:"per"`
}

// parse takes nil for no quota.
func (q *KeyQuota) parse() (ledger.Quota, error) {
	switch {
	case q == nil:
		return ledger.Quota{}, nil
	case q.Amount == nil || q.Per != "day" && q.Per != "month":
		return ledger.Quota{}, errors.New(`quota must be such as {"amount": 5, "per": "day"}, with day or month; or null for none`)
	}
	quota := ledger.Quota{Amount: *q.Amount, Per: q.Per}
	return quota, quota.Validate()
}

func (c KeyChange) applyTo(k *auth.Key) (err error) {
	assign(&k.Account, c.Account)
	assign(&k.Name, c.Name)
	assign((*string)(&k.Type), c.Type)
	assign((*string)(&k.Environment), c.Environment)
	assign((*[]string)(&k.Scopes), c.Scopes)
	assign(&k.Role, c.Role)
	if c.Limits.Set {
		k.Limits = nil
		for _, l := range c.Limits.Value {
			k.Limits = append(k.Limits, limit.Limit{Requests: l.Requests, Window: time.Duration(l.Window)})
		}
	}
	if c.ExpiresAt.Set {
		k.ExpiresAt, err = storedTime("expires_at", c.ExpiresAt.Value)
	}
	assign(&k.Metadata, c.Metadata.given())
	var quotaErr error
	if c.Quota.Set {
		k.Quota, quotaErr = c.Quota.Value.parse()
	}
	return check(err, quotaErr, k.SetSources(c.AllowedIPs.given(), c.AllowedOrigins.given()), k.Validate())
}

// Rotation is the body of a rotation.
type Rotation struct {
	// Overlap is how long the old key goes on working.
	Overlap Duration `json:"overlap"`
}

// configKeys returns the keys in the config, of one account or of all, in order.
func (api *API) configKeys(account string) []auth.Key {
	var keys []auth.Key
	for _, k := range api.Keyring {
		if account == "" || k.Account == account {
			keys = append(keys, *k)
		}
	}
	slices.SortFunc(keys, func(a, b auth.Key) int { return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.ID, b.ID)) })
	return keys
}

func (api *API) configKey(id string) *auth.Key {
	for _, k := range api.Keyring {
		if k.ID == id {
			return k
		}
	}
	return nil
}

func (api *API) key(ctx context.Context, id string) (auth.Key, error) {
	if err := notASecret(id); err != nil {
		return auth.Key{}, err
	}
	if k := api.configKey(id); k != nil {
		return *k, nil
	}
	k, err := api.Store.Key(ctx, id)
	return k, named("key", err)
}

// storedKeyID returns the ID of the key that a request would change.
func (api *API) storedKeyID(r *http.Request) (string, error) {
	id := r.PathValue("id")
	if api.configKey(id) != nil {
		return "", conflict("This key is kept in the config: change or remove it there, and reload.")
	}
	return id, notASecret(id)
}

func notASecret(id string) error {
	if _, _, isSecret := auth.Prefix(id); isSecret {
		return invalid("give the key's ID, which starts with key_, and not the key itself; Caddy has logged this URL, so rotate that key")
	}
	return nil
}

func (api *API) createKey(r *http.Request) (Key, error) {
	change, err := decode[KeyChange](r)
	if err != nil {
		return Key{}, err
	}
	k := auth.Key{Type: auth.Secret, Environment: auth.Live}
	if err := change.applyTo(&k); err != nil {
		return Key{}, err
	}
	if err := cmp.Or(api.checkRoom(r.Context(), k.Account), api.checkEndedKeys(r.Context())); err != nil {
		return Key{}, err
	}
	if change.Scopes == nil {
		k.Scopes = api.DefaultScopes.For(k.Type)
	}
	secret := k.Mint(time.Now().UTC().Truncate(time.Millisecond))
	view := api.viewKey(k)
	view.Secret = secret
	return view, api.Store.CreateKey(api.audited(r, k.Account, k.ID, change), k)
}

// listKeys lists the config's keys, then the store's. A cursor among the former
// is a NUL, with which no name in the store starts, and a count.
func (api *API) listKeys(r *http.Request) (Page[Key], error) {
	cursor, n, err := pageOf(r)
	account, accountErr := idParameter(r, "account")
	if err = cmp.Or(err, accountErr); err != nil {
		return Page[Key]{}, err
	}
	var keys []auth.Key
	if count, inConfig := strings.CutPrefix(cmp.Or(cursor, "\x000"), "\x00"); inConfig {
		listed, err := strconv.ParseUint(count, 10, 31)
		if err != nil {
			return Page[Key]{}, errBadCursor
		}
		keys = api.configKeys(account)
		if keys, cursor = keys[min(int(listed), len(keys)):], ""; len(keys) >= n {
			return api.viewKeys(r.Context(), keys[:n], "\x00"+strconv.Itoa(int(listed)+n))
		}
	}
	stored, next, err := api.Store.Keys(r.Context(), account, cursor, n-len(keys))
	if err != nil {
		return Page[Key]{}, err
	}
	return api.viewKeys(r.Context(), append(keys, stored...), next)
}

func (api *API) getKey(r *http.Request) (Key, error) {
	k, err := api.key(r.Context(), r.PathValue("id"))
	if err != nil {
		return Key{}, err
	}
	page, err := api.viewKeys(r.Context(), []auth.Key{k}, "")
	return page.Items[0], err
}

func (api *API) patchKey(r *http.Request) (Key, error) {
	id, err := api.storedKeyID(r)
	if err != nil {
		return Key{}, err
	}
	change, err := decode[KeyChange](r)
	if err != nil {
		return Key{}, err
	}
	k, err := api.Store.UpdateKey(api.audited(r, "", id, change), id, func(k *auth.Key) error {
		old := *k
		if err := change.applyTo(k); err != nil {
			return err
		}
		if k.Account != old.Account || k.Type != old.Type || k.Environment != old.Environment {
			return check(errors.New("a key's account, type and environment cannot change: make a new key"))
		}
		return nil
	})
	return api.viewChangedKey(r.Context(), k, err)
}

func (api *API) revokeKey(r *http.Request) (Key, error) {
	id, err := api.storedKeyID(r)
	if err != nil {
		return Key{}, err
	}
	k, err := api.Store.UpdateKey(api.audited(r, "", id, nil), id, auth.Revoke)
	return api.viewChangedKey(r.Context(), k, err)
}

func (api *API) rotateKey(r *http.Request) (Key, error) {
	id, err := api.storedKeyID(r)
	if err != nil {
		return Key{}, err
	}
	rotation, err := decode[Rotation](r)
	if err == nil {
		err = api.checkEndedKeys(r.Context())
	}
	if err != nil {
		return Key{}, err
	}
	how := auth.Rotation{Overlap: time.Duration(rotation.Overlap), ByCustomer: api.Actor.Via == string(signin.Portal)}
	successor, secret, err := api.Store.RotateKey(api.audited(r, "", id, rotation), id, how)
	view := api.viewKey(successor)
	view.Secret = secret
	return view, named("key", err)
}
