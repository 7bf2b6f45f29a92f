package tollgate

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/sinks"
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

	// An HTTP endpoint that events are posted to.
	Webhook *WebhookConfig `json:"webhook,omitempty"`

	// A Kafka topic that gets one event a record. It needs the package `kafka` built in.
	Kafka *KafkaConfig `json:"kafka,omitempty"`
}

// WebhookConfig configures a webhook sink. The URL and secrets accept the placeholders
// `{env.*}` and `{file.*}`.
type WebhookConfig struct {
	// Where events are posted.
	URL string `json:"url"`

	// The Standard Webhooks signing secret: `whsec_` and base64.
	Secret string `json:"secret"`

	// More secrets, each of which signs too. For a rotation.
	OtherSecrets []string `json:"other_secrets,omitempty"`

	// The most events in one request, up to 500. With 1, the body is a single
	// CloudEvent, and not an array. Default: 500.
	Batch int64 `json:"batch,omitempty"`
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

func (a *App) loadSinks() error {
	for _, c := range a.Events {
		if c == nil { // a null in JSON
			c = new(SinkConfig)
		}
		var err error
		sink := c.sink()
		switch {
		case c.Webhook != nil && c.Kafka == nil:
			err = sink.UseWebhook(c.Webhook.URL, append([]string{c.Webhook.Secret}, c.Webhook.OtherSecrets...))
		case c.Kafka != nil && c.Webhook == nil:
			err = sink.UseKafka(c.Kafka.Brokers, c.Kafka.Topic, c.Kafka.TLS, (*sinks.SASL)(c.Kafka.SASL))
		default:
			err = errors.New("set one of webhook and kafka")
		}
		if err := errors.Join(err, a.sinks.Add(sink)); err != nil {
			return fmt.Errorf("events %s: %w", sink.Name, err)
		}
	}
	return nil
}

func (c *SinkConfig) sink() *sinks.Sink {
	sink := &sinks.Sink{
		Name:       c.Name,
		Types:      c.Types,
		Retries:    5,
		MaxBacklog: cmp.Or(c.MaxBacklog, 1_000_000),
		Batch:      outbox.MaxBatch,
	}
	if c.Retries != nil {
		sink.Retries = *c.Retries
	}
	if c.Webhook != nil && c.Webhook.Batch != 0 {
		sink.Batch = c.Webhook.Batch
	}
	return sink
}

// parseSink parses the rest of an events option:
//
//	events webhook <url> {
//		secret <secret>...
//		batch  <n>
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
	known := caddyconf.Options{
		"name":        caddyconf.Text(&c.Name),
		"types":       caddyconf.List(&c.Types),
		"max_backlog": caddyconf.Number(&c.MaxBacklog),
		"retries":     caddyconf.Value(&c.Retries, caddyconf.Pointer(caddyconf.ParseCount)),
	}
	args := d.RemainingArgs()
	switch {
	case len(args) == 2 && args[0] == "webhook":
		c.Webhook = &WebhookConfig{URL: args[1]}
		known["secret"] = c.Webhook.parseSecrets
		known["batch"] = caddyconf.Number(&c.Webhook.Batch)
	case len(args) >= 2 && args[0] == "kafka":
		c.Kafka = &KafkaConfig{Brokers: args[1:]}
		known["topic"] = caddyconf.Text(&c.Kafka.Topic)
		known["tls"] = caddyconf.Flag(&c.Kafka.TLS)
		known["sasl"] = caddyconf.Once(c.Kafka.parseSASL)
	default:
		return errors.New(`want "webhook <url>" or "kafka <broker>..."`)
	}
	a.Events = append(a.Events, c)
	return caddyconf.Block(d, func() error { return c.sink().Check() }, known)
}

// parseSecrets takes the first secret that is given for Secret, and any more for OtherSecrets.
func (c *WebhookConfig) parseSecrets(d *caddyfile.Dispenser) error {
	if c.Secret == "" && d.NextArg() {
		c.Secret = d.Val()
		if d.CountRemainingArgs() == 0 {
			return nil
		}
	}
	return caddyconf.List(&c.OtherSecrets)(d)
}

func (c *KafkaConfig) parseSASL(d *caddyfile.Dispenser) error {
	c.SASL = new(SASLConfig)
	if !d.Args(&c.SASL.Mechanism, &c.SASL.User, &c.SASL.Password) {
		return errors.New("want a mechanism, a user and a password")
	}
	return nil
}
