package exchange

import (
	"net"
	"net/http"
	"strconv"
	"sync"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/exchange/cost"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

// prepareReading gives a hold its reader, if its rules take the cost from the response's body. A call to a
// model is read first, to tell what to hold. Call free once the request has ended.
func (x *Exchange) prepareReading(w http.ResponseWriter, r *http.Request, h *hold) (free func(), err error) {
	if h.rules.CostField != nil {
		h.reader = h.rules.CostField.Reader(h.cost)
	}
	if h.rules.Tokens == nil || !x.Caller.Known() {
		return func() {}, nil
	}
	body, err := x.readBody(w, r, buffer.Prompts, buffer.MaxBodySize)
	if err != nil {
		return nil, err
	}
	outgoing := &outgoingBody{buffer: body}
	if cost.IsCall(r, body.Bytes) {
		h.reader, outgoing.parts, err = h.rules.Tokens.Reader(r, body.Bytes, x.askedForUsage)
		if err != nil {
			outgoing.free()
			return nil, err
		}
		h.cost = h.reader.Held
		x.askedForUsage = h.reader.AskedForUsage()
	}
	var length int64
	for _, part := range outgoing.parts {
		length += int64(len(part))
	}
	r.Body, r.GetBody = outgoing, nil
	r.ContentLength, r.TransferEncoding = length, nil
	if r.Header["Content-Length"] != nil {
		r.Header.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	// The body is here already, and no other protocol could be read.
	delete(r.Header, "Expect")
	delete(r.Header, "Upgrade")
	return outgoing.free, nil
}

// outgoingBody is a buffered body that frees its memory once it has been sent, and not only when a long
// answer ends.
type outgoingBody struct {
	mu     sync.Mutex
	buffer *buffer.Buffer
	parts  net.Buffers
}

func (b *outgoingBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n, err := b.parts.Read(p)
	if err != nil {
		b.buffer.Free()
	}
	return n, err
}

// Close leaves the body to a proxy's next try.
func (*outgoingBody) Close() error { return nil }

func (b *outgoingBody) free() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.buffer.Free()
}

// readCost gives the hold the cost that its response has told, now that the response has ended.
func (x *Exchange) readCost(reader *cost.Reader, seen Evidence) {
	h := x.hold
	result := reader.Result(bodyEnding(seen))
	h.cost = result.Cost
	h.live.Origin.Usage = result.Usage
	if h.label == "" && result.Usage != nil {
		h.live.Origin.Label = ledger.CleanLabel(result.Usage.Model)
	}
	h.live.Origin.Estimated = result.Missing != ""
	if result.Missing == "" {
		return
	}
	metrics.Estimated.WithLabelValues(result.Missing).Inc()
	h.rules.BadCostWarning.Do(func() {
		h.rules.Log.Warn("a response did not tell its cost, so an estimate is charged",
			zap.String("reason", result.Missing),
			zap.Int64("cost", result.Cost),
			zap.String("account", x.Account()),
			zap.String("path", x.shortPath()),
			zap.String("request_id", x.ID))
	})
}

func bodyEnding(seen Evidence) cost.Ending {
	switch {
	case seen.Whole:
		return cost.Whole
	case seen.Abandoned:
		return cost.Abandoned
	default:
		return cost.Broken
	}
}
