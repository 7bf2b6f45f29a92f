package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"regexp"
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
	// Prefix starts the name of every key and channel.
	Prefix string
	// Timeout bounds each call, and all of one request's together.
	Timeout time.Duration
}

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
	opts, err := goredis.ParseURL(o.URL)
	if err != nil {
		return nil, urlError(o.URL, err)
	}
	return func() goredis.UniversalClient {
		opts := *opts
		o.tune(&opts)
		return goredis.NewClient(&opts)
	}, nil
}

// tune bounds a client's waits, which by default add up to about twenty seconds.
func (o Options) tune(opts *goredis.Options) {
	opts.ContextTimeoutEnabled = true
	opts.DialTimeout = o.connectTimeout()
	opts.ReadTimeout, opts.WriteTimeout = o.connectTimeout(), o.connectTimeout()
	opts.DialerRetries = 1
	opts.MaxRetries = cmp.Or(opts.MaxRetries, 2)
	opts.MinRetryBackoff, opts.MaxRetryBackoff = time.Millisecond, 10*time.Millisecond
	// These make NewClient wait for DNS.
	opts.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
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
