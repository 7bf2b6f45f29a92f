package tollgate

import (
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// KeyConfig is an API key that is kept in config.
type KeyConfig struct {
	// The account that the key belongs to. It needs no stored record.
	Account string `json:"account"`

	// The key itself, or `sha256:` and its hash in hexadecimal. Accepts the
	// placeholders `{env.*}` and `{file.*}`.
	Secret string `json:"secret"`

	// What the key may do. Default: the default scopes of its type.
	Scopes []string `json:"scopes,omitempty"`

	// `secret` or `publishable`. Default: what the key's prefix says, or else `secret`.
	Type string `json:"type,omitempty"`

	// `live` or `sandbox`. Default: what the key's prefix says, or else `live`.
	Environment string `json:"environment,omitempty"`

	// The addresses and CIDR ranges that the key can be used from. Default: any.
	AllowedIPs []string `json:"allowed_ips,omitempty"`

	// The sites that a publishable key can be used on, such as `https://*.example.com`.
	// Default: any.
	AllowedOrigins []string `json:"allowed_origins,omitempty"`

	// Up to 16 texts, which the upstream gets as `Tollgate-Meta-*` headers.
	Metadata map[string]string `json:"metadata,omitempty"`

	// The most that `api_meter` lets the key spend of its account's funds. Default: no cap.
	Quota *QuotaConfig `json:"quota,omitempty"`
}

func (c KeyConfig) key() (*auth.Key, error) {
	quota, err := c.Quota.compile()
	k := &auth.Key{
		Account:     c.Account,
		Scopes:      c.Scopes,
		Type:        auth.Type(c.Type),
		Environment: auth.Environment(c.Environment),
		Metadata:    c.Metadata,
		Quota:       quota,
	}
	return k, errors.Join(err, k.SetSources(&c.AllowedIPs, &c.AllowedOrigins))
}

// check finds what is wrong with the key, whatever type its secret turns out to give it.
func (c *KeyConfig) check() error {
	k, err := c.key()
	k.AllowedOrigins = nil
	return errors.Join(err, k.WithDefaults().Validate())
}

func (a *App) loadKeys() error {
	a.keyring = make(auth.Keyring)
	for i, c := range a.Keys {
		secret, secretErr := caddyconf.Secret(c.Secret)
		key, err := c.key()
		err = errors.Join(secretErr, err)
		if err == nil {
			err = a.keyring.Add(key, secret, a.defaultScopes)
		}
		if err != nil {
			// By number, since the account could be a secret that was put in its place.
			return fmt.Errorf("key number %d: %w", i+1, err)
		}
	}
	return nil
}

// parseKey parses a key of the global option:
//
//	key <account> <secret>|sha256:<hex> {
//		scopes          <scope>...
//		type            secret|publishable
//		environment     live|sandbox
//		allowed_ips     <address>|<range>...
//		allowed_origins <origin>...
//		metadata        <name> <text>
//		quota           <n> day|month
//	}
func (a *App) parseKey(d *caddyfile.Dispenser) error {
	var key KeyConfig
	if !d.Args(&key.Account, &key.Secret) {
		return errors.New("want an account and a secret")
	}
	err := caddyconf.Block(d, key.check, caddyconf.Options{
		"scopes":          caddyconf.List(&key.Scopes),
		"type":            caddyconf.Text(&key.Type),
		"environment":     caddyconf.Text(&key.Environment),
		"allowed_ips":     caddyconf.List(&key.AllowedIPs),
		"allowed_origins": caddyconf.List(&key.AllowedOrigins),
		"metadata":        key.parseMetadata,
		"quota":           quotaOption(&key.Quota),
	})
	a.Keys = append(a.Keys, key)
	return err
}

func (c *KeyConfig) parseMetadata(d *caddyfile.Dispenser) error {
	var name, text string
	if !d.Args(&name, &text) {
		return errors.New("want a name and a text, such as: metadata tier gold")
	}
	return caddyconf.Declare(&c.Metadata, name, text)
}
