package node

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
)

// maxUnknownCounted bounds the work of a scrape.
const maxUnknownCounted = 1000

func gaugeDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("tollgate_"+name, help, labels, nil)
}

var (
	storeUp           = gaugeDesc("store_up", "1 if the store answers this node and has room, or else 0.")
	breakersOpen      = gaugeDesc("store_breakers_open", "Redis primaries that this node is skipping.")
	unsettled         = gaugeDesc("unsettled", "Endings of requests that this node is still trying to store.")
	operationsUnknown = gaugeDesc("operations_unknown",
		"Keyed requests in the store whose outcome is unknown, counted up to 1000.")
	outboxPending    = gaugeDesc("outbox_pending", "Events that a sink does not have yet.", "sink")
	outboxOldest     = gaugeDesc("outbox_oldest_age_seconds", "The age of the oldest of them.", "sink")
	outboxDead       = gaugeDesc("outbox_dead_letters", "Events that a sink has rejected for good.", "sink")
	unreportedUsage  = gaugeDesc("unreported_usage", "Postpaid usage that Stripe is not known to have.")
	unreportedOldest = gaugeDesc("unreported_oldest_age_seconds", "The age of the oldest of it.")
	overShare        = gaugeDesc("over_share",
		"1 for an account that was over its share of a pool in the last five minutes. "+
			"At most ten are named for each pool.", "pool", "account")
	reportsStuck = gaugeDesc("reports_stuck",
		"Reports of that usage which will not reach Stripe without an operator.")
)

// RegisterMetrics adds our metrics to the registry of a config, which is new at each load.
// active returns the Ref of the config that is being served, or nil: after a failed
// reload, the admin endpoint has the registry of the config that failed.
func RegisterMetrics(registry *prometheus.Registry, active func() *Ref) (err error) {
	for _, collector := range append(metrics.Counters(), gauges{active: active}) {
		err = errors.Join(err, registry.Register(collector))
	}
	return err
}

// gauges reads the store at each scrape. What it cannot read is left out, and not shown as zero.
type gauges struct{ active func() *Ref }

// Describe implements prometheus.Collector.
func (gauges) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		storeUp, breakersOpen, unsettled, operationsUnknown, outboxPending, outboxOldest, outboxDead,
		unreportedUsage, unreportedOldest, reportsStuck, overShare,
	} {
		descs <- desc
	}
}

// Collect implements prometheus.Collector.
func (g gauges) Collect(samples chan<- prometheus.Metric) {
	set := func(desc *prometheus.Desc, value float64, labels ...string) {
		samples <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	for _, excess := range share.Recent() {
		set(overShare, 1, excess.Pool, excess.Owner)
	}
	ref := g.active()
	if ref == nil {
		return
	}
	n := ref.Acquire()
	defer ref.Release()
	if ref.Open(n) != nil {
		set(storeUp, 0)
		return
	}
	ctx := context.Background()
	health := n.Store.Health(ctx)
	if health.Err == nil {
		set(storeUp, 1)
	} else {
		set(storeUp, 0)
	}
	set(breakersOpen, float64(health.OpenBreakers))
	set(unsettled, float64(n.Retrier.Pending()))
	if unknown, err := n.Store.CountUnknown(ctx, maxUnknownCounted); err == nil {
		set(operationsUnknown, float64(min(unknown, maxUnknownCounted)))
	}
	if unreported := n.Unreported.Load(); unreported != nil {
		if sum, err := unreported.Summary(ctx, n.Store); err == nil {
			set(unreportedUsage, float64(sum.Amount))
			set(unreportedOldest, sum.Age().Seconds())
			set(reportsStuck, float64(sum.Stuck))
		}
	}
	for _, sink := range n.Router.Routes() {
		if status, err := outbox.StatusOf(ctx, n.Store, sink.Name); err == nil {
			set(outboxPending, float64(status.Pending.Count), sink.Name)
			set(outboxOldest, status.Pending.Age(time.Now()).Seconds(), sink.Name)
			set(outboxDead, float64(status.Dead), sink.Name)
		}
	}
}
