package ops

import (
	"context"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// KeyChange has the fields of a key that can be set.
type KeyChange struct {
	// Required of a new key. Like type and environment, it cannot change.
	Account     *string              `json:"account,omitempty"`
	Name        *string              `json:"name,omitempty"`
	Type        *string              `json:"type,omitempty" schema:"enum: [secret, publishable]"`
	Environment *string              `json:"environment,omitempty" schema:"enum: [live, sandbox]"`
	Scopes      *[]string            `json:"scopes,omitempty"`
	Role        *string              `json:"role,omitempty"`
	Limits      Nullable[[]Limit]    `json:"limits,omitzero"`
	ExpiresAt   Nullable[*time.Time] `json:"expires_at,omitzero"`
	// Addresses and CIDR ranges. With none, any address is allowed.
	AllowedIPs Nullable[[]string] `json:"allowed_ips,omitzero"`
	// For a publishable key, origins such as https://*.example.com. With none, any origin is allowed.
	AllowedOrigins Nullable[[]string]         `json:"allowed_origins,omitzero"`
	Metadata       Nullable[account.Metadata] `json:"metadata,omitzero"`
	Quota          Nullable[*KeyQuota]        `json:"quota,omitzero"`
}

// KeyQuota is a cap on what a key spends of its account's funds.
type KeyQuota struct {
	// Zero is a cap too.
	Amount *int64 `json:"amount"`
	Per    string `json:"per" schema:"enum: [day, month]"`
}

// parse takes nil for no quota.
func (q *KeyQuota) parse() (ledger.Quota, error) {
	switch {
	case q == nil:
		return ledger.Quota{}, nil
	case q.Amount == nil || q.Per != "day" && q.Per != "month":
		return ledger.Quota{}, errors.New(
			`quota must be such as {"amount": 5, "per": "day"}, with day or month; or null for none`)
	}
	quota := ledger.Quota{Amount: *q.Amount, Per: q.Per}
	return quota, quota.Validate()
}

func (c KeyChange) applyTo(k *auth.Key) error {
	assign(&k.Account, c.Account)
	assign(&k.Name, c.Name)
	assign((*string)(&k.Type), c.Type)
	assign((*string)(&k.Environment), c.Environment)
	assign((*[]string)(&k.Scopes), c.Scopes)
	assign(&k.Role, c.Role)
	assign(&k.Metadata, c.Metadata.pointer())
	if c.Limits.Set {
		k.Limits = mapped(c.Limits.Value, Limit.parse)
	}
	var expiryErr, quotaErr error
	if c.ExpiresAt.Set {
		k.ExpiresAt, expiryErr = storedTime("expires_at", c.ExpiresAt.Value)
	}
	if c.Quota.Set {
		k.Quota, quotaErr = c.Quota.Value.parse()
	}
	return check(expiryErr, quotaErr, k.SetSources(c.AllowedIPs.pointer(), c.AllowedOrigins.pointer()), k.Validate())
}

// CreateKeyInput is the input of CreateKey.
type CreateKeyInput struct {
	Key KeyChange `body:"json"`
	// MustExist refuses an account that does not exist, which the key would otherwise create.
	MustExist bool
}

// CreateKey makes a key with any settings. A customer has CreateOwnKey.
func (s *Service) CreateKey(ctx context.Context, actor Actor, in CreateKeyInput) (Key, error) {
	if err := actor.Require(Operator); err != nil {
		return Key{}, err
	}
	return s.createKey(ctx, actor, in)
}

func (s *Service) createKey(ctx context.Context, actor Actor, in CreateKeyInput) (Key, error) {
	k := auth.Key{Type: auth.Secret, Environment: auth.Live}
	err := in.Key.applyTo(&k)
	if err == nil && in.MustExist {
		ctx, _, err = s.pinAccount(ctx, k.Account)
	}
	if err != nil {
		return Key{}, err
	}
	if err := s.checkRoom(ctx, k.Account); err != nil {
		return Key{}, err
	}
	if in.Key.Scopes == nil {
		k.Scopes = s.DefaultScopes.For(k.Type)
	}
	secret := k.Mint(s.now().UTC().Truncate(time.Millisecond))
	ctx = s.audited(ctx, actor, in, change{account: k.Account, target: k.ID, details: in.Key})
	return s.viewKey(actor, k, secret), s.keys.CreateKey(ctx, k)
}

// checkChangeable refuses a change to a key that is in the config, or that is not the actor's to change.
func (s *Service) checkChangeable(ctx context.Context, actor Actor, id string, least Access) error {
	switch err := actor.Require(least); {
	case err != nil:
		return err
	case actor.isCustomer():
		return s.checkOwnKey(ctx, actor, id)
	case s.configKey(id) != nil:
		return refuse(Conflict, "This key is kept in the config: change or remove it there, and reload.")
	case auth.HasPrefix(id):
		return errSecretForID
	default:
		return nil
	}
}

// updateKey checks again, in the commit, that the key is the actor's.
func (s *Service) updateKey(ctx context.Context, actor Actor, id string, update func(*auth.Key) error) (Key, error) {
	k, err := s.keys.UpdateKey(ctx, id, func(k *auth.Key) error {
		if !actor.owns(k) {
			return notFound("key")
		}
		return update(k)
	})
	if err != nil {
		return Key{}, orNotFound("key", err)
	}
	views, _ := s.viewKeys(ctx, actor, k) // the change was made, even if the last use cannot be read
	return views[0], nil
}

// UpdateKeyInput is the input of UpdateKey.
type UpdateKeyInput struct {
	ID     string    `path:"id"`
	Change KeyChange `body:"json"`
}

// UpdateKey changes what is given of a key.
func (s *Service) UpdateKey(ctx context.Context, actor Actor, in UpdateKeyInput) (Key, error) {
	if err := s.checkChangeable(ctx, actor, in.ID, Operator); err != nil {
		return Key{}, err
	}
	ctx = s.audited(ctx, actor, in, change{target: in.ID, details: in.Change})
	return s.updateKey(ctx, actor, in.ID, func(k *auth.Key) error {
		old := *k
		if err := in.Change.applyTo(k); err != nil {
			return err
		}
		if k.Account != old.Account || k.Type != old.Type || k.Environment != old.Environment {
			return Invalidf("a key's account, type and environment cannot change: make a new key")
		}
		return nil
	})
}

// RevokeKeyInput is the input of RevokeKey.
type RevokeKeyInput struct {
	ID string `path:"id"`
}

// RevokeKey revokes a key, for good.
func (s *Service) RevokeKey(ctx context.Context, actor Actor, in RevokeKeyInput) (Key, error) {
	if err := s.checkChangeable(ctx, actor, in.ID, Owner); err != nil {
		return Key{}, err
	}
	return s.updateKey(s.audited(ctx, actor, in, change{target: in.ID}), actor, in.ID, auth.Revoke)
}

// Rotation says how a key is rotated.
type Rotation struct {
	// How long the old key goes on working. Default: it stops now.
	Overlap Duration `json:"overlap" optional:"true"`
}

// RotateKeyInput is the input of RotateKey.
type RotateKeyInput struct {
	ID       string   `path:"id"`
	Rotation Rotation `body:"optional json"`
}

// RotateKey makes a key's successor, which has all of the old key's rights and restrictions.
func (s *Service) RotateKey(ctx context.Context, actor Actor, in RotateKeyInput) (Key, error) {
	if err := s.checkChangeable(ctx, actor, in.ID, Owner); err != nil {
		return Key{}, err
	}
	rotation := auth.Rotation{Overlap: time.Duration(in.Rotation.Overlap), ByCustomer: actor.isCustomer()}
	rotate := func() (Key, error) {
		ctx := s.audited(ctx, actor, in, change{target: in.ID, details: in.Rotation})
		successor, secret, err := s.keys.RotateKey(ctx, in.ID, rotation)
		return s.viewKey(actor, successor, secret), orNotFound("key", err)
	}
	switch {
	case !actor.isCustomer():
		return rotate()
	case rotation.Overlap > 0: // so the account gains a working key
		return s.withRoomForKey(ctx, actor, rotate)
	}
	if err := s.checkKeyCounts(ctx, actor, anyNumber); err != nil {
		return Key{}, err
	}
	return rotate()
}
