package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
)

// StoreConfig chooses the store. At most one field may be set.
type StoreConfig struct {
	// A file on this machine, for one Caddy.
	Embedded *EmbeddedConfig `json:"embedded,omitempty"`

	// Redis, for any number of Caddy servers.
	Redis *RedisConfig `json:"redis,omitempty"`
}

// EmbeddedConfig configures the embedded store.
type EmbeddedConfig struct {
	// The store's directory. Default: `tollgate` in Caddy's data directory.
	Dir string `json:"dir,omitempty"`

	// The size, in bytes, at which new keyed requests get 503. Default: 10 GiB.
	MaxSize int64 `json:"max_size,omitempty"`
}

// RedisConfig configures the Redis store.
type RedisConfig struct {
	// Where Redis is, as a URL that go-redis parses. Accepts the placeholders
	// `{env.*}` and `{file.*}`.
	URL string `json:"url"`

	// `standalone`, `sentinel` or `cluster`. Default: `standalone`.
	Mode string `json:"mode,omitempty"`

	// The start of every Redis key. Deployments with different prefixes share
	// nothing. Default: `tollgate`.
	Prefix string `json:"prefix,omitempty"`

	// The longest that Redis can delay a request before its upstream call.
	// Default: 250ms.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// How long cached credentials serve while Redis cannot be reached. Default: 15m.
	StaleAuth *caddy.Duration `json:"stale_auth,omitempty"`

	// How many replicas must acknowledge each claim and settlement. Default: 0.
	WaitReplicas int64 `json:"wait_replicas,omitempty"`

	// Turns TLS on, as a `rediss://` URL does, and says which certificates to use.
	TLS *RedisTLS `json:"tls,omitempty"`
}

func (c *StoreConfig) resolve() (store.Spec, error) {
	switch {
	case c == nil || c.Redis == nil:
		return c.embedded().resolve()
	case c.Embedded == nil:
		return c.Redis.resolve()
	default:
		return nil, errors.New("choose embedded or redis, not both")
	}
}

func (c *StoreConfig) embedded() EmbeddedConfig {
	if c == nil || c.Embedded == nil {
		return EmbeddedConfig{}
	}
	return *c.Embedded
}

func (c EmbeddedConfig) resolve() (store.Spec, error) {
	if c.MaxSize < 0 {
		return nil, errors.New("max_size is negative")
	}
	dir, err := caddy.NewReplacer().ReplaceOrErr(c.Dir, true, true)
	if err != nil {
		return nil, err
	}
	dir, err = filepath.Abs(cmp.Or(dir, filepath.Join(caddy.AppDataDir(), appID)))
	return embedded.Dir(dir), err
}

func (c *RedisConfig) resolve() (store.Spec, error) {
	url, err := caddyconf.Secret(c.URL)
	if err != nil {
		return nil, fmt.Errorf("url: %w", err)
	}
	tls, err := c.TLS.resolve()
	if err != nil {
		return nil, fmt.Errorf("tls: %w", err)
	}
	opts := redis.Options{
		TLS:          tls,
		URL:          url,
		Mode:         cmp.Or(c.Mode, redis.Standalone),
		WaitReplicas: c.WaitReplicas,
		Prefix:       cmp.Or(c.Prefix, appID),
		Timeout:      c.timeout(),
	}
	return opts, errors.Join(opts.Validate(), caddyconf.NotNegative("stale_auth", c.staleAuth()))
}

func (c *RedisConfig) timeout() time.Duration {
	return cmp.Or(time.Duration(c.Timeout), 250*time.Millisecond)
}

// checkRecordSize refuses responses that Redis could not take within its timeout.
// Redis does one thing at a time, so other requests' calls would time out meanwhile.
func (c *StoreConfig) checkRecordSize(bytes int64) error {
	const (
		alwaysFits     = 1 << 20
		bytesPerSecond = 16 << 20
	)
	if c == nil || c.Redis == nil || bytes <= alwaysFits {
		return nil
	}
	if needs := time.Duration(bytes) * time.Second / bytesPerSecond; needs > c.Redis.timeout() {
		return fmt.Errorf("a max_response_size of %d bytes needs the Redis store's timeout to be at least %s",
			bytes, needs)
	}
	return nil
}

func (c *RedisConfig) staleAuth() time.Duration {
	return caddyconf.DurationOr(c.StaleAuth, 15*time.Minute)
}

// unmarshalCaddyfile parses the rest of a store option:
//
//	store embedded [<dir>] {
//		max_size <size>
//	}
//	store redis <url> {
//		mode          standalone|sentinel|cluster
//		prefix        <prefix>
//		timeout       <duration>
//		stale_auth    <duration>
//		wait_replicas <n>
//		tls           { ... }
//	}
func (c *StoreConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	args := d.RemainingArgs()
	switch {
	case len(args) > 0 && len(args) <= 2 && args[0] == "embedded":
		c.Embedded = new(EmbeddedConfig)
		if len(args) == 2 {
			c.Embedded.Dir = args[1]
		}
		return caddyconf.Block(d, nil, caddyconf.Options{"max_size": caddyconf.Size(&c.Embedded.MaxSize)})
	case len(args) == 2 && args[0] == "redis":
		c.Redis = &RedisConfig{URL: args[1]}
		check := func() error {
			return caddyconf.OneOf("mode", c.Redis.Mode, redis.Standalone, redis.Sentinel, redis.Cluster)
		}
		return caddyconf.Block(d, check, caddyconf.Options{
			"mode":          caddyconf.Text(&c.Redis.Mode),
			"wait_replicas": caddyconf.NumberOrZero(&c.Redis.WaitReplicas),
			"prefix":        caddyconf.Text(&c.Redis.Prefix),
			"timeout":       caddyconf.Duration(&c.Redis.Timeout),
			"tls":           caddyconf.Nested(&c.Redis.TLS, (*RedisTLS).unmarshalCaddyfile),
			"stale_auth":    caddyconf.DurationOrZero(&c.Redis.StaleAuth),
		})
	default:
		return errors.New(`want "embedded [<dir>]" or "redis <url>"`)
	}
}
