// Package sinks turns the event sinks of a config into routes of the outbox.
package sinks

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// Sink is somewhere that events are published.
type Sink struct {
	Name string
	// Types is empty for all.
	Types                      []string
	Retries, MaxBacklog, Batch int64

	kind string
	open func() (outbox.Sink, error)
}

var validSinkName = regexp.MustCompile(`^[\w-]{0,64}$`)

// Check checks the settings that every kind of sink has.
func (s *Sink) Check() error {
	for _, kind := range s.types() {
		if !slices.Contains(outbox.Types, kind) {
			return fmt.Errorf("there is no type %q: the types are %s", kind, outbox.Types)
		}
	}
	if !validSinkName.MatchString(s.Name) {
		return errors.New("a name is up to 64 letters, digits, _ and -")
	}
	return errors.Join(
		caddyconf.Between("retries", s.Retries, 0, 1000),
		caddyconf.Between("max_backlog", s.MaxBacklog, 1, 1e12),
		caddyconf.Between("batch", s.Batch, 1, outbox.MaxBatch),
	)
}

func (s *Sink) types() (types []outbox.Type) {
	if len(s.Types) == 0 {
		return outbox.Types
	}
	for _, name := range s.Types {
		types = append(types, outbox.Type(strings.TrimPrefix(name, outbox.TypePrefix)))
	}
	return types
}

// UseWebhook makes the sink a webhook. The URL is a secret too.
func (s *Sink) UseWebhook(url string, secrets []string) error {
	url, urlErr := caddyconf.Secret(url)
	secrets, secretErr := caddyconf.Each(secrets, caddyconf.Secret)
	return s.use("webhook", errors.Join(urlErr, secretErr), func() (outbox.Sink, error) {
		webhook, err := outbox.NewWebhook(url, secrets, s.Batch == 1)
		if err != nil {
			return nil, err
		}
		return webhook, nil
	})
}

// SASL is a login to Kafka. The user and password are secrets.
type SASL struct{ Mechanism, User, Password string }

// UseKafka makes the sink a Kafka topic. sasl may be nil.
func (s *Sink) UseKafka(brokers []string, topic string, tls bool, sasl *SASL) error {
	opts := outbox.KafkaOptions{Brokers: brokers, Topic: topic, TLS: tls}
	module, err := caddy.GetModule("tollgate.sinks.kafka")
	switch {
	case err != nil:
		err = errors.New("this Caddy was built without the Kafka sink: " +
			"add --with github.com/caddy-tollgate/tollgate/kafka to xcaddy build, " +
			"or in a checkout run make -B build KAFKA=1")
	case len(brokers) == 0 || topic == "":
		err = errors.New("needs a broker and a topic")
	case sasl != nil:
		var userErr error
		opts.Mechanism = cmp.Or(sasl.Mechanism, "none")
		opts.User, userErr = caddyconf.Secret(sasl.User)
		opts.Password, err = caddyconf.Secret(sasl.Password)
		err = errors.Join(userErr, err)
	}
	return s.use("kafka", err, func() (outbox.Sink, error) { return module.New().(outbox.KafkaDriver).Open(opts) })
}

func (s *Sink) use(kind string, err error, open func() (outbox.Sink, error)) error {
	s.kind, s.open = kind, open
	if err == nil {
		_, err = open() // which does not connect
	}
	return err
}

// Set has the sinks of one config.
type Set []*Sink

// Add checks a sink and adds it. A sink with no name is named for its kind and its place.
func (sinks *Set) Add(s *Sink) error {
	err := s.Check()
	name, place := s.kind, 1
	for _, other := range *sinks {
		if other.kind == s.kind {
			place++
			name = fmt.Sprint(s.kind, "-", place)
		}
	}
	s.Name = cmp.Or(s.Name, name)
	if slices.ContainsFunc(*sinks, func(other *Sink) bool { return other.Name == s.Name }) {
		err = errors.New("two sinks have this name")
	}
	*sinks = append(*sinks, s)
	return err
}

// Routes returns new routes for the sinks.
func (sinks Set) Routes() (routes []*outbox.Route) {
	for _, s := range sinks {
		routes = append(routes, &outbox.Route{
			Name: s.Name, Types: s.types(),
			Retries: int(s.Retries), Batch: int(s.Batch), MaxBacklog: s.MaxBacklog, Open: s.open,
		})
	}
	return routes
}
