package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"go.uber.org/zap"
)

// Options say how to reach and use Redis.
type Options struct {
	// URL is in a form that go-redis parses. It may hold a password.
	URL string
	// Mode is Standalone, Sentinel or Cluster.
	Mode string
	// Prefix starts the name of every key and channel.
	Prefix string
	// Timeout bounds each call, and all of one request's together.
	Timeout time.Duration
	// WaitReplicas is how many replicas must have each claim and settlement.
	WaitReplicas int64
	TLS          TLS
}

// The ways in which Redis can be deployed.
const (
	Standalone = "standalone"
	Sentinel   = "sentinel"
	Cluster    = "cluster"
)

var validPrefix = regexp.MustCompile(`^[A-Za-z0-9_.:-]{1,64}$`)

// Validate reports what is wrong with the options, without connecting.
func (o Options) Validate() error {
	_, err := o.dialer()
	return err
}

// dialer returns a function that makes a new client.
func (o Options) dialer() (func() goredis.UniversalClient, error) {
	if !validPrefix.MatchString(o.Prefix) {
		return nil, fmt.Errorf("prefix must be 1 to 64 letters, digits and _ . : - characters, not %q", o.Prefix)
	}
	if o.Timeout < time.Millisecond {
		return nil, fmt.Errorf("timeout must be at least 1ms, not %s", o.Timeout)
	}
	if o.WaitReplicas < 0 {
		return nil, errors.New("wait_replicas is negative")
	}
	if rest, isPlain := strings.CutPrefix(o.URL, "redis://"); isPlain && o.TLS.Enabled {
		o.URL = "rediss://" + rest
	}
	switch o.Mode {
	case Standalone:
		return parseURL(o, goredis.ParseURL, o.standalone, func(opts *goredis.Options) (*tls.Config, *dialFunc) {
			return opts.TLSConfig, &opts.Dialer
		})
	case Sentinel:
		if u, err := url.Parse(o.URL); err == nil && u.Query().Get("master_name") == "" {
			return nil, errors.New("in the mode sentinel, the Redis URL needs ?master_name=<name>")
		}
		return parseURL(o, goredis.ParseFailoverURL, o.sentinel, func(opts *goredis.FailoverOptions) (*tls.Config, *dialFunc) {
			return opts.TLSConfig, &opts.Dialer
		})
	case Cluster:
		return parseURL(o, goredis.ParseClusterURL, o.cluster, func(opts *goredis.ClusterOptions) (*tls.Config, *dialFunc) {
			return opts.TLSConfig, &opts.Dialer
		})
	default:
		return nil, fmt.Errorf("mode must be standalone, sentinel or cluster, not %q", o.Mode)
	}
}

// parseURL takes a mode's functions. transport finds, in its options, the URL's TLS and the place of a dialer.
func parseURL[T any](
	o Options, parse func(string) (*T, error), newClient func(T) goredis.UniversalClient,
	transport func(*T) (*tls.Config, *dialFunc),
) (func() goredis.UniversalClient, error) {
	opts, err := parse(o.URL)
	if err != nil {
		return nil, urlError(o.URL, err)
	}
	fromURL, dial := transport(opts)
	if *dial, err = o.tlsDialer(fromURL); err != nil {
		return nil, err
	}
	return func() goredis.UniversalClient { return newClient(*opts) }, nil
}

// Each kind of client has its waits bounded: by default they add up to about twenty
// seconds. Maintenance notifications are off, as they make a new client wait for DNS.
// A pipeline does its own resending, since it must know if a call may have run before.
const noRetries = -1

func (o Options) standalone(opts goredis.Options) goredis.UniversalClient {
	o.tune(&opts)
	return stepAsideFor(goredis.NewClient(&opts))
}

func (o Options) tune(opts *goredis.Options) {
	opts.ContextTimeoutEnabled, opts.DialerRetries = true, 1
	opts.DialTimeout, opts.ReadTimeout, opts.WriteTimeout = o.connectTimeout(), o.connectTimeout(), o.connectTimeout()
	opts.MaxRetries = noRetries
	opts.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

func (o Options) sentinel(opts goredis.FailoverOptions) goredis.UniversalClient {
	opts.ContextTimeoutEnabled, opts.DialerRetries = true, 1
	opts.DialTimeout, opts.ReadTimeout, opts.WriteTimeout = o.connectTimeout(), o.connectTimeout(), o.connectTimeout()
	opts.MaxRetries = noRetries
	// Every decision must be the primary's.
	opts.ReplicaOnly, opts.RouteByLatency, opts.RouteRandomly = false, false, false
	opts.SentinelAddrs = slices.Clone(opts.SentinelAddrs) // the client reorders them
	return stepAsideFor(goredis.NewFailoverClient(&opts))
}

// cluster returns a client that is used only to find the primaries, and to subscribe.
func (o Options) cluster(opts goredis.ClusterOptions) goredis.UniversalClient {
	opts.ReadOnly, opts.RouteByLatency, opts.RouteRandomly = false, false, false
	opts.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	opts.NewClient = func(node *goredis.Options) *goredis.Client {
		o.tune(node)
		client := goredis.NewClient(node)
		client.AddHook(slotsTopology{})
		return stepAsideFor(client)
	}
	return goredis.NewClusterClient(&opts)
}

// connectTimeout bounds work that no request waits for, and that may include a TLS handshake.
func (o Options) connectTimeout() time.Duration { return max(o.Timeout, time.Second) }

// urlError explains a bad URL without quoting it. A password with a reserved
// character spills into other parts of the URL, which the parsers do quote.
func urlError(raw string, err error) error {
	const advice = "the Redis URL must look like redis://user:password@host:6379/0, rediss://... or unix:///path, " +
		"with any reserved character in the password percent-encoded"
	u, parseErr := url.Parse(raw)
	if parseErr != nil || u.User == nil && strings.Contains(raw, "@") || strings.Count(raw, "@") > 1 || u.Query().Has("password") {
		return errors.New(advice)
	}
	return fmt.Errorf("%w; %s", err, advice)
}

// LogClientTo sends go-redis's own messages, for the whole process, to log at the
// debug level. It would otherwise print a line for each failed dial of an outage.
func LogClientTo(log *zap.Logger) { goredis.SetLogger(clientLog{log.Sugar()}) }

type clientLog struct{ log *zap.SugaredLogger }

func (l clientLog) Printf(_ context.Context, format string, args ...any) {
	l.log.Debugf(format, args...)
}
