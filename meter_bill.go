package tollgate

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/gate"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	quotaHeader   = "X-Quota-Remaining"
	creditsHeader = "X-Credits-Remaining"
)

// bill is the course of one request through api_meter.
type bill struct {
	meter *Meter
	req   *request
	// tab is nil for a request that is free.
	tab *billing.Reservation

	status int
	cost   int64
	// priced is set once the upstream has named a cost, good or bad.
	priced bool
	// awaitingCost is set while an announced trailer has yet to name the cost. The
	// response is then read to its end, even if the client leaves.
	awaitingCost atomic.Bool
	// abandoned is set if a keyed response was cut off because its client had left.
	abandoned bool
	// err is why a charge could not be stored.
	err error
}

func (b *bill) serve(w *meterWriter, r *http.Request, next caddyhttp.Handler) error {
	if b.tab != nil && b.meter.costHeader != "" && !b.req.attempting {
		defer b.awaitingCost.Store(false)
		ctx, _, _ := outliveClient(r, b.linger)
		*r = *r.WithContext(ctx)
	}
	returned := false
	defer func() {
		// The proxy panics when either side leaves a response half way.
		if !returned && !b.req.attempting {
			b.close()
		}
	}()
	err := next.ServeHTTP(w, r)
	returned = true

	if b.status == statusClientClosedRequest && r.Context().Err() != nil {
		b.status = 0 // the proxy's word for no answer, and not the upstream's
	}
	b.takeCost(w.Header())
	if !b.req.attempting {
		b.close()
	}
	if b.err != nil && b.meter.OnStoreError != "allow" && b.status != http.StatusSwitchingProtocols {
		return withdraw(w.Writer, problem.NotCharged)
	}
	w.Finish()
	return err
}

func (b *bill) linger() time.Duration {
	if b.awaitingCost.Load() {
		return defaultCallTimeout
	}
	return 0
}

// due reports whether the request, as far as it has been answered, is to be charged.
func (b *bill) due() bool {
	return b.status != 0 && b.meter.chargeOn.Match(b.status) && !b.req.refused && !b.req.replayed
}

func (b *bill) close() {
	switch {
	case b.tab == nil:
	case !b.due():
		b.tab.Refund()
	case b.err == nil:
		b.err = b.tab.Keep(b.cost)
	}
}

// closeWith closes the bill of a keyed request, whichever handler ran first. It
// returns the charge that must commit with the stored response. b may be nil.
func (b *bill) closeWith(ending idempotency.Ending, rec *idempotency.Recorder) *billing.Charge {
	if b == nil {
		return nil
	}
	b.status = rec.Status()
	b.takeCost(rec.Header())
	switch {
	case b.tab == nil:
	case ending == idempotency.EndUnknown && !b.abandoned:
		b.status = 0
		b.tab.Refund()
	case ending == idempotency.EndStored && b.due():
		return b.tab.HandOver(b.cost)
	default:
		b.close()
	}
	return nil
}

// takeCost reads the cost from the response's header or trailers, and removes it.
func (b *bill) takeCost(h http.Header) {
	name := b.meter.costHeader
	if name == "" {
		return
	}
	values := slices.Concat(h[name], h[http.TrailerPrefix+name])
	delete(h, name)
	delete(h, http.TrailerPrefix+name)
	if len(values) == 0 || b.priced {
		return
	}
	b.priced = true
	cost, err := strconv.ParseUint(strings.TrimSpace(values[0]), 10, 63)
	if err == nil && cost <= billing.MaxCost && len(values) == 1 {
		b.cost = int64(cost)
		return
	}
	b.meter.badCostWarning.Do(func() {
		b.meter.log.Warn("the upstream's cost is not one whole number from 0 to 1000000000, so the held cost applies",
			zap.String("header", name), zap.Strings("values", values), zap.String("request_id", b.req.id))
	})
}

// showFunds tells the client what it has left after this request.
func (b *bill) showFunds(h http.Header) {
	if b.tab == nil {
		return
	}
	left := b.tab.Before
	if b.due() {
		left = left.After(&b.tab.Hold, b.cost)
	}
	h[creditsHeader] = []string{strconv.FormatInt(left.Credits, 10)}
	if b.tab.Terms.Quota.Declared() {
		h[quotaHeader] = []string{strconv.FormatInt(left.Quota, 10)}
	}
}

// owns reports whether a response header is the bill's, and so not to be replayed. b may be nil.
func (b *bill) owns(name string) bool {
	return b != nil && (name == quotaHeader || name == creditsHeader || name == b.meter.costHeader)
}

// meterWriter shows a bill the response's status and cost.
type meterWriter struct {
	*gate.Writer
	bill *bill
}

func (w *meterWriter) WriteHeader(status int) {
	b, h := w.bill, w.Header()
	if w.Status() != 0 {
		return
	}
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		delete(h, b.meter.costHeader)
		w.Writer.WriteHeader(status)
		return
	}
	b.status = status
	b.takeCost(h)
	b.awaitingCost.Store(!b.priced && b.due() && w.Announced(b.meter.costHeader))
	removeFromList(h, "Trailer", func(name string) bool { return strings.EqualFold(name, b.meter.costHeader) })
	b.showFunds(h)
	w.Writer.WriteHeader(status)

	// A stream can last for hours, so it is charged as it starts, if its cost is known.
	upgraded := status == http.StatusSwitchingProtocols
	if (upgraded || w.Length() < 0 && (b.priced || b.meter.costHeader == "")) && b.due() && !b.req.attempting {
		b.close()
	}
}

func (w *meterWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if n, err := w.Writer.Write(p); !w.bill.awaitingCost.Load() {
		return n, err
	}
	return len(p), nil
}

// FlushError serves http.ResponseController.
func (w *meterWriter) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if err := w.Writer.FlushError(); !w.bill.awaitingCost.Load() {
		return err
	}
	return nil
}
