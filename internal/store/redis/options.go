package redis

import (
	"context"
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
		return o.standaloneDialer()
	case Sentinel:
		return o.sentinelDialer()
	case Cluster:
		return o.clusterDialer()
	default:
		return nil, fmt.Errorf("mode must be standalone, sentinel or cluster, not %q", o.Mode)
	}
}

func (o Options) standaloneDialer() (func() goredis.UniversalClient, error) {
	opts, err := goredis.ParseURL(o.URL)
	if err != nil {
		return nil, urlError(o.URL, err)
	}
	opts.Dialer, err = o.tlsDialer(opts.TLSConfig)
	if err != nil {
		return nil, err
	}
	o.boundWaits(opts)
	return func() goredis.UniversalClient {
		own := *opts // a client changes its options
		own.MaintNotificationsConfig = noMaintenanceNotifications()
		return goredis.NewClient(&own)
	}, nil
}

func (o Options) sentinelDialer() (func() goredis.UniversalClient, error) {
	if u, err := url.Parse(o.URL); err == nil && u.Query().Get("master_name") == "" {
		return nil, errors.New("in the mode sentinel, the Redis URL needs ?master_name=<name>")
	}
	opts, err := goredis.ParseFailoverURL(o.URL)
	if err != nil {
		return nil, urlError(o.URL, err)
	}
	opts.Dialer, err = o.tlsDialer(opts.TLSConfig)
	if err != nil {
		return nil, err
	}
	// As in boundWaits, which takes another type of options.
	opts.ContextTimeoutEnabled = true
	opts.DialerRetries = 1
	opts.DialTimeout = o.connectTimeout()
	opts.ReadTimeout = o.connectTimeout()
	opts.WriteTimeout = o.connectTimeout()
	opts.MaxRetries = noRetries
	// Every decision must be the primary's.
	opts.ReplicaOnly, opts.RouteByLatency, opts.RouteRandomly = false, false, false
	return func() goredis.UniversalClient {
		own := *opts
		own.SentinelAddrs = slices.Clone(opts.SentinelAddrs) // the client reorders them
		return goredis.NewFailoverClient(&own)
	}, nil
}

// clusterDialer makes clients that are used only to find the primaries, and to subscribe.
func (o Options) clusterDialer() (func() goredis.UniversalClient, error) {
	opts, err := goredis.ParseClusterURL(o.URL)
	if err != nil {
		return nil, urlError(o.URL, err)
	}
	opts.Dialer, err = o.tlsDialer(opts.TLSConfig)
	if err != nil {
		return nil, err
	}
	opts.ReadOnly, opts.RouteByLatency, opts.RouteRandomly = false, false, false
	opts.NewClient = func(node *goredis.Options) *goredis.Client {
		o.boundWaits(node)
		node.MaintNotificationsConfig = noMaintenanceNotifications()
		client := goredis.NewClient(node)
		client.AddHook(slotsTopology{})
		return client
	}
	return func() goredis.UniversalClient {
		own := *opts
		own.MaintNotificationsConfig = noMaintenanceNotifications()
		return goredis.NewClusterClient(&own)
	}, nil
}

// noRetries leaves resending to the pipeline, which must know if a call may have run before.
const noRetries = -1

// boundWaits shortens a client's waits, which by default add up to about twenty seconds.
func (o Options) boundWaits(opts *goredis.Options) {
	opts.ContextTimeoutEnabled = true
	opts.DialerRetries = 1
	opts.DialTimeout = o.connectTimeout()
	opts.ReadTimeout = o.connectTimeout()
	opts.WriteTimeout = o.connectTimeout()
	opts.MaxRetries = noRetries
}

// noMaintenanceNotifications turns off a feature that makes a new client wait for DNS.
func noMaintenanceNotifications() *maintnotifications.Config {
	return &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

// connectTimeout bounds work that no request waits for, and that may include a TLS handshake.
func (o Options) connectTimeout() time.Duration { return max(o.Timeout, time.Second) }

// urlError explains a bad URL without quoting it. A password with a reserved
// character spills into other parts of the URL, which the parsers do quote.
func urlError(raw string, err error) error {
	const advice = "the Redis URL must look like redis://user:password@host:6379/0, rediss://... or unix:///path, " +
		"with any reserved character in the password percent-encoded"
	u, parseErr := url.Parse(raw)
	if parseErr != nil {
		return errors.New(advice)
	}
	ats := strings.Count(raw, "@")
	mayHaveSpilled := ats > 1 || (ats == 1 && u.User == nil)
	if mayHaveSpilled || u.Query().Has("password") {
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
