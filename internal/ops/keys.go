package ops

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

type keyStore interface {
	CreateKey(ctx context.Context, k auth.Key) error
	Key(ctx context.Context, id string) (auth.Key, error)
	Keys(ctx context.Context, account, cursor string, n int) (page []auth.Key, next string, err error)
	KeysOf(ctx context.Context, account string, ids []string) ([]auth.Key, error)
	KeysLastUsed(ctx context.Context, keys []auth.Key) ([]time.Time, error)
	UpdateKey(ctx context.Context, id string, change func(*auth.Key) error) (auth.Key, error)
	RotateKey(ctx context.Context, id string, r auth.Rotation) (successor auth.Key, secret string, err error)
}

// Key is an API key.
type Key struct {
	ID string `json:"id"`
	// Shown once, when the key is made.
	Secret      string   `json:"secret,omitempty"`
	Account     string   `json:"account"`
	Name        string   `json:"name"`
	Type        string   `json:"type" schema:"enum: [secret, publishable]"`
	Environment string   `json:"environment" schema:"enum: [live, sandbox]"`
	Scopes      []string `json:"scopes"`
	Role        string   `json:"role"`
	Limits      []Limit  `json:"limits"`
	// Addresses and CIDR ranges. With none, any address is allowed.
	AllowedIPs []string `json:"allowed_ips"`
	// For a publishable key, origins such as https://*.example.com. With none, any origin is allowed.
	AllowedOrigins []string         `json:"allowed_origins"`
	Metadata       account.Metadata `json:"metadata"`
	// A cap on what the key spends of its account's funds.
	Quota     *ledger.Quota `json:"quota"`
	Status    string        `json:"status" schema:"enum: [active, expired, revoked]"`
	Source    string        `json:"source" schema:"enum: [store, config]"`
	CreatedAt *time.Time    `json:"created_at"`
	ExpiresAt *time.Time    `json:"expires_at"`
	RevokedAt *time.Time    `json:"revoked_at"`
	// To the minute.
	LastUsedAt *time.Time `json:"last_used_at"`
}

// Limit is a rate limit.
type Limit struct {
	Requests int64    `json:"requests"`
	Window   Duration `json:"window"`
}

func viewLimit(l limit.Limit) Limit { return Limit{Requests: l.Requests, Window: Duration(l.Window)} }

func (l Limit) parse() limit.Limit {
	return limit.Limit{Requests: l.Requests, Window: time.Duration(l.Window)}
}

// viewKey takes the key's secret if the key has just been made, or else "".
func (s *Service) viewKey(actor Actor, k auth.Key, secret string) Key {
	view := Key{
		ID:             k.ID,
		Secret:         secret,
		Account:        k.Account,
		Name:           k.Name,
		Type:           string(k.Type),
		Environment:    string(k.Environment),
		Scopes:         orEmpty(k.Scopes),
		Role:           k.Role,
		Limits:         mapped(k.Limits, viewLimit),
		AllowedIPs:     mapped(k.AllowedIPs, netaddr.FormatRange),
		AllowedOrigins: orEmpty(k.AllowedOrigins),
		Metadata:       viewMetadata(actor, k.Metadata),
		Status:         "active",
		Source:         "store",
		CreatedAt:      timeOrNull(k.CreatedAt),
		ExpiresAt:      timeOrNull(k.ExpiresAt),
		RevokedAt:      timeOrNull(k.RevokedAt),
	}
	if k.Quota.Declared() {
		view.Quota = &k.Quota
	}
	switch {
	case k.Revoked():
		view.Status = "revoked"
	case k.Expired(s.now()):
		view.Status = "expired"
	}
	if configured := s.Keyring[k.Hash]; configured != nil && configured.ID == k.ID {
		view.Source = "config"
	}
	return view
}

// viewKeys shows keys with the times of their last use. If it fails, it still shows the rest of each key.
func (s *Service) viewKeys(ctx context.Context, actor Actor, keys ...auth.Key) ([]Key, error) {
	views := mapped(keys, func(k auth.Key) Key { return s.viewKey(actor, k, "") })
	used, err := s.keys.KeysLastUsed(ctx, keys)
	for i, at := range used {
		views[i].LastUsedAt = timeOrNull(at)
	}
	return views, err
}

func (s *Service) keyWorks(k auth.Key) bool { return !k.Revoked() && !k.Expired(s.now()) }

// configKeys returns the keys in the config, of one account or of all, in order.
func (s *Service) configKeys(account string) []auth.Key {
	var keys []auth.Key
	for _, k := range s.Keyring {
		if account == "" || k.Account == account {
			keys = append(keys, *k)
		}
	}
	slices.SortFunc(keys, func(a, b auth.Key) int {
		return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.ID, b.ID))
	})
	return keys
}

func (s *Service) configKey(id string) *auth.Key {
	for _, k := range s.Keyring {
		if k.ID == id {
			return k
		}
	}
	return nil
}

// key finds a key in the config or in the store.
func (s *Service) key(ctx context.Context, id string) (auth.Key, error) {
	if auth.HasPrefix(id) {
		return auth.Key{}, errSecretForID
	}
	if k := s.configKey(id); k != nil {
		return *k, nil
	}
	k, err := s.keys.Key(ctx, id)
	return k, orNotFound("key", err)
}

var errSecretForID = Invalidf("give the key's ID, which starts with key_, and not the key itself; " +
	"Caddy has logged this URL, so rotate that key")

// GetKeyInput is the input of GetKey.
type GetKeyInput struct {
	ID string `path:"id"`
}

// GetKey shows a key.
func (s *Service) GetKey(ctx context.Context, actor Actor, in GetKeyInput) (Key, error) {
	if err := actor.Require(Operator); err != nil {
		return Key{}, err
	}
	k, err := s.key(ctx, in.ID)
	if err != nil {
		return Key{}, err
	}
	views, err := s.viewKeys(ctx, actor, k)
	return views[0], err
}

// ListKeysInput is the input of ListKeys.
type ListKeysInput struct {
	Account *string `query:"account"`
	Paging
}

// ListKeys lists the config's keys, and then the store's. A customer sees only the keys that the customer owns.
func (s *Service) ListKeys(ctx context.Context, actor Actor, in ListKeysInput) (Page[Key], error) {
	if err := cmp.Or(actor.requireOnList(in.Account, Owner), in.validate()); err != nil {
		return Page[Key]{}, err
	}
	ctx = longwork.Context(ctx)
	keys, next, err := s.readKeys(ctx, valueOf(in.Account), in.position(), in.size())
	if err != nil {
		return Page[Key]{}, err
	}
	keys = slices.DeleteFunc(keys, func(k auth.Key) bool { return !actor.owns(&k) })
	views, err := s.viewKeys(ctx, actor, keys...)
	return newPage(views, next), err
}

// readKeys returns up to n keys, of one account or of all.
func (s *Service) readKeys(ctx context.Context, account, position string, n int) ([]auth.Key, string, error) {
	// A position among the config's keys is this prefix, with which no name in the store starts, and a count.
	const amongConfigs = "\x00"
	var keys []auth.Key
	if count, inConfig := strings.CutPrefix(cmp.Or(position, amongConfigs+"0"), amongConfigs); inConfig {
		listed, err := strconv.ParseUint(count, 10, 31)
		if err != nil {
			return nil, "", errBadCursor
		}
		keys = s.configKeys(account)
		keys = keys[min(int(listed), len(keys)):]
		if len(keys) >= n {
			return keys[:n], amongConfigs + strconv.Itoa(int(listed)+n), nil
		}
		position = ""
	}
	stored, next, err := s.keys.Keys(ctx, account, position, n-len(keys))
	return append(keys, stored...), next, err
}
