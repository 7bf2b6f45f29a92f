package sinks

import (
	"fmt"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const secret = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3"

func webhook(t *testing.T, change func(*Sink)) *Sink {
	t.Helper()
	s := &Sink{Retries: 3, MaxBacklog: 100, Batch: 10}
	change(s)
	rig.Must(t, s.UseWebhook("https://receiver.test", []string{secret}))
	return s
}

func TestSinkWithNoNameIsNamedForItsKindAndPlace(t *testing.T) {
	var set Set
	for _, name := range []string{"", "audit", ""} {
		rig.Must(t, set.Add(webhook(t, func(s *Sink) { s.Name = name })))
	}
	var names []string
	for _, route := range set.Routes() {
		names = append(names, route.Name)
	}
	rig.Equal(t, "names", fmt.Sprint(names), "[webhook audit webhook-3]")
}

func TestSinkWantsItsTypesOrElseAll(t *testing.T) {
	for types, want := range map[string][]outbox.Type{
		"":                                    outbox.Types,
		"usage.recorded tollgate.key.created": {outbox.UsageRecorded, outbox.KeyCreated},
	} {
		set := Set{webhook(t, func(s *Sink) { s.Types = strings.Fields(types) })}
		rig.Equal(t, types, fmt.Sprint(set.Routes()[0].Types), fmt.Sprint(want))
	}
}

func TestBadSinkIsRefused(t *testing.T) {
	for want, change := range map[string]func(*Sink){
		"two sinks have this name": func(s *Sink) { s.Name = "webhook" },
		"a name is up to 64":       func(s *Sink) { s.Name = "stripe:usage" },
		`there is no type "usage"`: func(s *Sink) { s.Types = []string{"usage"} },
		"retries must be":          func(s *Sink) { s.Retries = -1 },
		"max_backlog must be":      func(s *Sink) { s.MaxBacklog = 0 },
		"batch must be":            func(s *Sink) { s.Batch = outbox.MaxBatch + 1 },
	} {
		var set Set
		rig.Must(t, set.Add(webhook(t, func(*Sink) {})))
		rig.Fails(t, set.Add(webhook(t, change)), want)
	}
	rig.Fails(t, new(Sink).UseWebhook("receiver.test", []string{secret}), "must start with http")
	rig.Fails(t, new(Sink).UseWebhook("https://receiver.test", []string{""}), "the secret is empty")
	rig.Fails(t, new(Sink).UseKafka([]string{"broker.test"}, "events", false, nil), "built without the Kafka sink")
}
