// Package kafka adds the Kafka event sink to Tollgate. Build it in with
//
//	xcaddy build --with github.com/caddy-tollgate/tollgate/kafka
//
// In a checkout, run make -B build KAFKA=1.
package kafka

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	_ "github.com/caddy-tollgate/tollgate" // so that this package alone builds a whole Tollgate
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

func init() {
	caddy.RegisterModule(driver{})
}

const deliveryTimeout = 10 * time.Second

type driver struct{}

// CaddyModule returns the Caddy module information.
func (driver) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "tollgate.sinks.kafka", New: func() caddy.Module { return new(driver) }}
}

// Open implements outbox.KafkaDriver.
func (driver) Open(o outbox.KafkaOptions) (outbox.Sink, error) {
	// The producer is idempotent, as it is by default with all acks.
	opts := []kgo.Opt{
		kgo.SeedBrokers(o.Brokers...), kgo.DefaultProduceTopic(o.Topic), kgo.ClientID("tollgate"),
		kgo.RequiredAcks(kgo.AllISRAcks()), kgo.RecordDeliveryTimeout(deliveryTimeout), kgo.ProducerLinger(0),
	}
	if o.TLS {
		opts = append(opts, kgo.DialTLSConfig(&tls.Config{MinVersion: tls.VersionTLS12}))
	}
	login := scram.Auth{User: o.User, Pass: o.Password}
	switch strings.ToLower(o.Mechanism) {
	case "":
	case "plain":
		opts = append(opts, kgo.SASL(plain.Auth{User: o.User, Pass: o.Password}.AsMechanism()))
	case "scram-sha-256":
		opts = append(opts, kgo.SASL(login.AsSha256Mechanism()))
	case "scram-sha-512":
		opts = append(opts, kgo.SASL(login.AsSha512Mechanism()))
	default:
		return nil, errors.New("the SASL mechanism must be plain, scram-sha-256 or scram-sha-512")
	}
	if err := kgo.ValidateOpts(opts...); err != nil {
		return nil, err
	}
	return &sink{opts: opts}, nil
}

type sink struct {
	opts   []kgo.Opt
	client *kgo.Client
}

// Publish implements outbox.Sink.
func (s *sink) Publish(ctx context.Context, events []outbox.Event) []error {
	results := s.produce(ctx, events)
	if len(events) == 1 {
		return results
	}
	// A broker refuses a partition's whole batch for one record in it.
	for i := range results {
		if errors.As(results[i], new(outbox.Rejection)) {
			results[i] = s.produce(ctx, events[i:i+1])[0]
		}
	}
	return results
}

func (s *sink) produce(ctx context.Context, events []outbox.Event) []error {
	var err error
	if s.client == nil {
		s.client, err = kgo.NewClient(s.opts...)
	}
	records, index := make([]*kgo.Record, len(events)), make(map[*kgo.Record]int)
	for i, e := range events {
		value, encodeErr := json.Marshal(e)
		err = errors.Join(err, encodeErr)
		records[i] = &kgo.Record{Key: []byte(e.Subject), Value: value, Headers: []kgo.RecordHeader{
			{Key: "content-type", Value: []byte("application/cloudevents+json")},
		}}
		index[records[i]] = i
	}
	results := slices.Repeat([]error{err}, len(events))
	if err != nil {
		return results
	}

	// An idempotent producer waits for ever for a batch that it has sent. Only
	// closing it ends that.
	ctx, cancel := context.WithTimeout(ctx, 2*deliveryTimeout)
	defer cancel()
	keepOpen := context.AfterFunc(ctx, s.client.Close)
	for _, result := range s.client.ProduceSync(ctx, records...) {
		results[index[result.Record]] = classify(result.Err)
	}
	switch stillOpen := keepOpen(); {
	case !stillOpen:
		s.client = nil
	case slices.ContainsFunc(results, isFailure):
		// A client that was refused its producer ID, for want of an ACL say, never asks again.
		s.client.Close()
		s.client = nil
	}
	return results
}

func isFailure(err error) bool { return err != nil && !errors.As(err, new(outbox.Rejection)) }

// classify tells a refusal of the record from a failure of the topic, the login or the broker.
func classify(err error) error {
	for _, refusal := range []*kerr.Error{kerr.MessageTooLarge, kerr.RecordListTooLarge, kerr.InvalidRecord} {
		if errors.Is(err, refusal) {
			return outbox.Rejection(fmt.Sprint("Kafka answered ", refusal.Message))
		}
	}
	return err
}

// Close implements outbox.Sink.
func (s *sink) Close() {
	if s.client != nil {
		s.client.Close()
	}
}

var _ outbox.KafkaDriver = driver{}
