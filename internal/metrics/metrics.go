// Package metrics holds Tollgate's Prometheus metrics. They belong to the process, and
// so outlive a reload. No label holds a key, an account or an address.
package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

const namespace = "tollgate"

// Allowed is the outcome of a request that a handler has passed on, or answered itself.
const Allowed = "allowed"

func counter(name, help string, labels ...string) *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, labels)
}

var (
	decisions = counter("decisions_total",
		"Requests by handler, and by outcome: allowed, replayed, misconfigured or a refusal's code.",
		"handler", "outcome")

	// Throttled counts the requests that a guard has delayed, by rule.
	Throttled = counter("throttled_total", "Requests that a guard has delayed.", "rule")
	// Shadowed counts what shadow mode has only recorded, by rule and action.
	Shadowed = counter("shadowed_total",
		"Requests that would have been throttled or refused but for shadow mode.",
		"rule", "action")

	// Estimated counts the requests whose cost was estimated, by reason.
	Estimated = counter("costs_estimated_total",
		"Requests whose response did not tell their cost, by reason: no_usage, broken or abandoned.",
		"reason")

	// OverShare counts the times that an owner was over its share, by pool.
	OverShare = counter("over_share_total",
		"Times that an account was refused or made to wait for being over its share of a pool.",
		"pool")

	// StoreErrors counts the calls that a store has failed.
	StoreErrors = prometheus.NewCounter(prometheus.CounterOpts{
		Namespace: namespace,
		Name:      "store_errors_total",
		Help:      "Calls that the store failed, or that were not made because it is out or full.",
	})
	storeDuration = prometheus.NewHistogram(prometheus.HistogramOpts{
		Namespace: namespace,
		Name:      "store_duration_seconds",
		Help:      "How long each commit to disk, or each pipeline to Redis, took.",
		Buckets:   []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, 1, 5},
	})
)

func init() {
	for _, reason := range []string{"no_usage", "broken", "abandoned"} {
		Estimated.WithLabelValues(reason) // so that a rate sees the first such request
	}
}

// Counters returns every metric that is counted as things happen.
func Counters() []prometheus.Collector {
	return []prometheus.Collector{decisions, Throttled, Shadowed, Estimated, OverShare, StoreErrors, storeDuration}
}

// StoreTook counts a commit or a round trip that began at start.
func StoreTook(start time.Time) { storeDuration.Observe(time.Since(start).Seconds()) }

// Decisions counts the decisions of one handler.
type Decisions struct {
	handler string
	// allowed spares the usual request a search by labels.
	allowed prometheus.Counter
}

// DecisionsOf returns the counter of the named handler.
func DecisionsOf(handler string) *Decisions {
	return &Decisions{handler: handler, allowed: decisions.WithLabelValues(handler, Allowed)}
}

// Count counts a request.
func (d *Decisions) Count(outcome string) {
	if outcome == Allowed {
		d.allowed.Inc()
	} else {
		decisions.WithLabelValues(d.handler, outcome).Inc()
	}
}
