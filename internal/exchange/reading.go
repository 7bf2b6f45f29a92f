package exchange

import (
	"net"
	"net/http"
	"strconv"
	"sync"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/exchange/cost"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

// prepareReading gives a hold its reader, if its rules have one for the request. A call to a model is read
// first, to tell what to hold. Call free once the request has ended.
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
	sent := &sentBody{buffer: body}
	if cost.IsCall(r, body.Bytes) {
		if h.reader, sent.parts, err = h.rules.Tokens.Reader(r, body.Bytes, x.askedForUsage); err != nil {
			sent.free()
			return nil, err
		}
		h.cost, x.askedForUsage = h.reader.Held, h.reader.AskedForUsage()
	}
	var length int64
	for _, part := range sent.parts {
		length += int64(len(part))
	}
	r.Body, r.GetBody, r.ContentLength, r.TransferEncoding = sent, nil, length, nil
	if r.Header["Content-Length"] != nil {
		r.Header.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	// The body is here already, and no other protocol could be read.
	delete(r.Header, "Expect")
	delete(r.Header, "Upgrade")
	return sent.free, nil
}

// sentBody is a buffered body that gives its room back once it has been sent, and not only when a long answer ends.
type sentBody struct {
	mu     sync.Mutex
	buffer *buffer.Buffer
	parts  net.Buffers
}

func (b *sentBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n, err := b.parts.Read(p)
	if err != nil {
		b.buffer.Free()
	}
	return n, err
}

// Close leaves the body to a proxy's next try.
func (*sentBody) Close() error { return nil }

func (b *sentBody) free() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.buffer.Free()
}

// readCost gives the hold the cost that its response has told, now that this has ended so.
func (x *Exchange) readCost(reader *cost.Reader, seen Evidence) {
	h, ending := x.hold, cost.Whole
	if !seen.Whole {
		if ending = cost.Broken; seen.Abandoned {
			ending = cost.Abandoned
		}
	}
	result := reader.Result(ending)
	h.cost, h.live.Origin.Usage, h.live.Origin.Estimated = result.Cost, result.Usage, result.Missing != ""
	if result.Missing == "" {
		return
	}
	metrics.Estimated.WithLabelValues(result.Missing).Inc()
	h.rules.BadCostWarning.Do(func() {
		h.rules.Log.Warn("a response did not tell its cost, so an estimate is charged", zap.String("reason", result.Missing),
			zap.Int64("cost", result.Cost), zap.String("account", x.Account()), zap.String("path", x.shortPath()), zap.String("request_id", x.ID))
	})
}
