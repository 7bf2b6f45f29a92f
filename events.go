package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// SinkConfig is somewhere that events are published. Exactly one of its
// webhook and kafka must be set.
type SinkConfig struct {
	// Names the sink's queue in the store, so its events follow it through any other
	// change. Default: `webhook` or `kafka`, then `webhook-2` and so on.
	Name string `json:"name,omitempty"`

	// The types of event that it gets, such as `usage.recorded`. Default: all.
	Types []string `json:"types,omitempty"`

	// How often an event that it rejects is sent again, before it becomes a dead
	// letter. Default: 5.
	Retries *int64 `json:"retries,omitempty"`

	// With this many events pending, requests that would add one get 503. Default: 1,000,000.
	MaxBacklog int64 `json:"max_backlog,omitempty"`

	// An HTTP endpoint that gets arrays of events.
	Webhook *WebhookConfig `json:"webhook,omitempty"`

	// A Kafka topic that gets one event a record. It needs the package `kafka` built in.
	Kafka *KafkaConfig `json:"kafka,omitempty"`
}

// WebhookConfig configures a webhook sink. Both fields accept the placeholders
// `{env.*}` and `{file.*}`.
type WebhookConfig struct {
	// Where events are posted.
	URL string `json:"url"`

	// The Standard Webhooks signing secret: `whsec_` and base64.
	Secret string `json:"secret"`
}

// KafkaConfig configures a Kafka sink.
type KafkaConfig struct {
	// The brokers to start from, as `host:port`.
	Brokers []string `json:"brokers"`

	// The topic, which must exist.
	Topic string `json:"topic"`

	// Connect with TLS, and trust the system's roots.
	TLS bool `json:"tls,omitempty"`

	// How to log in.
	SASL *SASLConfig `json:"sasl,omitempty"`
}

// SASLConfig is a login to Kafka. The user and password accept the placeholders
// `{env.*}` and `{file.*}`.
type SASLConfig struct {
	// `plain`, `scram-sha-256` or `scram-sha-512`.
	Mechanism string `json:"mechanism"`
	User      string `json:"user"`
	Password  string `json:"password"`
}

// sink is a SinkConfig that has been checked, with its secrets read.
type sink struct {
	config *SinkConfig
	name   string
	open   func() (outbox.Sink, error)
}

func (a *App) loadSinks() error {
	count := make(map[string]int)
	for _, config := range a.Events {
		config = cmp.Or(config, new(SinkConfig))
		kind, open, err := config.load()
		if count[kind]++; count[kind] > 1 {
			kind += fmt.Sprint("-", count[kind])
		}
		s := sink{config, cmp.Or(config.Name, kind), open}
		if slices.ContainsFunc(a.sinks, func(other sink) bool { return other.name == s.name }) {
			err = errors.New("two sinks have this name")
		}
		if err := errors.Join(err, config.check()); err != nil {
			return fmt.Errorf("events %s: %w", s.name, err)
		}
		a.sinks = append(a.sinks, s)
	}
	return nil
}

// routes returns new routes for the app's sinks.
func (a *App) routes() (routes []*outbox.Route) {
	for _, s := range a.sinks {
		routes = append(routes, &outbox.Route{
			Name: s.name, Types: s.config.types(), Retries: int(s.config.retries()), MaxBacklog: s.config.maxBacklog(), Open: s.open,
		})
	}
	return routes
}

func (c *SinkConfig) retries() int64    { return *cmp.Or(c.Retries, new(int64(5))) }
func (c *SinkConfig) maxBacklog() int64 { return cmp.Or(c.MaxBacklog, 1_000_000) }

func (c *SinkConfig) types() (types []outbox.Type) {
	if len(c.Types) == 0 {
		return outbox.Types
	}
	for _, name := range c.Types {
		types = append(types, outbox.Type(strings.TrimPrefix(name, outbox.TypePrefix)))
	}
	return types
}

var validSinkName = regexp.MustCompile(`^[\w-]{0,64}$`)

func (c *SinkConfig) check() error {
	for _, kind := range c.types() {
		if !slices.Contains(outbox.Types, kind) {
			return fmt.Errorf("there is no type %q: the types are %s", kind, outbox.Types)
		}
	}
	if !validSinkName.MatchString(c.Name) {
		return errors.New("a name is up to 64 letters, digits, _ and -")
	}
	return errors.Join(between("retries", c.retries(), 0, 1000), between("max_backlog", c.maxBacklog(), 1, 1e12))
}

func (c *SinkConfig) load() (kind string, open func() (outbox.Sink, error), err error) {
	switch {
	case c.Webhook != nil && c.Kafka == nil:
		url, urlErr := expandSecret(c.Webhook.URL)
		secret, secretErr := expandSecret(c.Webhook.Secret)
		kind, err = "webhook", errors.Join(urlErr, secretErr)
		open = func() (outbox.Sink, error) {
			webhook, err := outbox.NewWebhook(url, secret)
			if err != nil {
				return nil, err
			}
			return webhook, nil
		}
	case c.Kafka != nil && c.Webhook == nil:
		kind = "kafka"
		open, err = c.Kafka.load()
	default:
		err = errors.New("set one of webhook and kafka")
	}
	if err == nil {
		_, err = open() // which does not connect
	}
	return kind, open, err
}

func (c *KafkaConfig) load() (func() (outbox.Sink, error), error) {
	module, err := caddy.GetModule("tollgate.sinks.kafka")
	if err != nil {
		return nil, errors.New("this Caddy was built without the Kafka sink: add --with github.com/caddy-tollgate/tollgate/kafka to xcaddy build, or in a checkout run make -B build KAFKA=1")
	}
	if len(c.Brokers) == 0 || c.Topic == "" {
		return nil, errors.New("needs a broker and a topic")
	}
	opts := outbox.KafkaOptions{Brokers: c.Brokers, Topic: c.Topic, TLS: c.TLS}
	if c.SASL != nil {
		var userErr error
		opts.Mechanism = cmp.Or(c.SASL.Mechanism, "none")
		opts.User, userErr = expandSecret(c.SASL.User)
		opts.Password, err = expandSecret(c.SASL.Password)
		err = errors.Join(userErr, err)
	}
	return func() (outbox.Sink, error) { return module.New().(outbox.KafkaDriver).Open(opts) }, err
}

// parseSink parses the rest of an events option:
//
//	events webhook <url> {
//		secret <secret>
//	}
//	events kafka <broker>... {
//		topic <topic>
//		tls
//		sasl  <mechanism> <user> <password>
//	}
//
// Both also take name, types, retries and max_backlog.
func (a *App) parseSink(d *caddyfile.Dispenser) error {
	c := new(SinkConfig)
	known := options{
		"name":        text(&c.Name),
		"types":       list(&c.Types),
		"max_backlog": number(&c.MaxBacklog),
		"retries": value(&c.Retries, func(s string) (*int64, error) {
			n, err := parseCount(s)
			return &n, err
		}),
	}
	switch args := d.RemainingArgs(); {
	case len(args) == 2 && args[0] == "webhook":
		c.Webhook = &WebhookConfig{URL: args[1]}
		known["secret"] = text(&c.Webhook.Secret)
	case len(args) >= 2 && args[0] == "kafka":
		c.Kafka = &KafkaConfig{Brokers: args[1:]}
		known["topic"], known["tls"], known["sasl"] = text(&c.Kafka.Topic), flag(&c.Kafka.TLS), once(c.Kafka.parseSASL)
	default:
		return errors.New(`want "webhook <url>" or "kafka <broker>..."`)
	}
	a.Events = append(a.Events, c)
	return parseBlock(d, c.check, known)
}

func (c *KafkaConfig) parseSASL(d *caddyfile.Dispenser) error {
	c.SASL = new(SASLConfig)
	if !d.Args(&c.SASL.Mechanism, &c.SASL.User, &c.SASL.Password) {
		return errors.New("want a mechanism, a user and a password")
	}
	return nil
}
