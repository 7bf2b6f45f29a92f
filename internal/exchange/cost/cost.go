// Package cost finds what a request has cost in the body of its response, which it reads as that
// passes, in a fixed amount of memory.
package cost

import (
	"cmp"
	"math/big"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/idempotency/coding"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Ending is how a response has ended.
type Ending uint8

// The endings.
const (
	Whole Ending = iota
	// Broken is by the upstream, and Abandoned by us, some time after the client had left.
	Broken
	Abandoned
)

// Result is what a request is charged.
type Result struct {
	Cost int64
	// Missing is empty, or says why the response has not told: "no_usage", "broken" or "abandoned".
	Missing string
	// Usage is nil unless tokens are counted.
	Usage *ledger.Usage
}

func (e Ending) reason() string { return [...]string{"no_usage", "broken", "abandoned"}[e] }

// counter keeps what one response says of its cost.
type counter interface {
	note(f field, value []byte)
	// result is given the length of the decoded body.
	result(e Ending, length int64) Result
}

// Reader reads the response to one request.
type Reader struct {
	// Held is what is set aside before the request is sent.
	Held int64

	counter counter
	scanner scanner
	// hides is nil unless we have asked for an event that the client has not.
	hides func(ended bool) fate

	// reads is set once there is a body that can be read. Then these are nil unless it needs them.
	reads   bool
	events  *events
	decoder *coding.Decoder
	length  int64
}

// AskedForUsage reports whether the request now asks for an event that its client must not get.
func (r *Reader) AskedForUsage() bool { return r.hides != nil }

// PrepareRequest keeps a client from asking for a response that could not be read.
func (r *Reader) PrepareRequest(h http.Header) {
	delete(h, "Range")
	var known []string
	for item := range strings.SplitSeq(strings.Join(h["Accept-Encoding"], ","), ",") {
		if name, _, _ := strings.Cut(item, ";"); r.hides == nil && coding.Known(strings.ToLower(strings.TrimSpace(name))) {
			known = append(known, strings.TrimSpace(item))
		}
	}
	if h["Accept-Encoding"] != nil || r.hides != nil {
		h["Accept-Encoding"] = []string{cmp.Or(strings.Join(known, ", "), "identity")}
	}
}

// Start is given the response's header, which it changes if it will change the body. A body of another type than
// JSON or events is not read: it could be a client's own text.
func (r *Reader) Start(h http.Header) {
	kind, _, _ := strings.Cut(strings.ToLower(h.Get("Content-Type")), ";")
	kind, name := strings.TrimSpace(kind), coding.Of(h)
	isEvents := kind == "text/event-stream"
	if r.reads = (isEvents || kind == "" || strings.Contains(kind, "json")) && (name == "" || coding.Known(name)); !r.reads {
		return
	}
	if name != "" {
		r.decoder = coding.NewDecoder(name)
	}
	if r.scanner.found = r.counter.note; isEvents {
		r.events = &events{data: &r.scanner, fate: r.hides}
	}
	if r.changesBody() {
		coding.Forget(h)
	}
}

func (r *Reader) changesBody() bool { return r.events != nil && r.hides != nil }

// Pass reads a part of the body, and gives send what the client is to get for it.
func (r *Reader) Pass(p []byte, send func([]byte)) {
	if !r.changesBody() {
		send(p)
	}
	switch {
	case !r.reads:
	case r.decoder != nil:
		r.decoder.Decode(p, func(decoded []byte) { r.read(decoded, send) })
	default:
		r.read(p, send)
	}
}

func (r *Reader) read(p []byte, send func([]byte)) {
	if r.length += int64(len(p)); r.events == nil {
		r.scanner.write(p)
	} else if out := r.events.write(p); len(out) > 0 {
		send(out)
	}
}

// End gives send what is left for the client. It must be called if Start was.
func (r *Reader) End(send func([]byte)) {
	if r.decoder != nil {
		r.decoder.Close(func(decoded []byte) { r.read(decoded, send) })
	}
	if r.events != nil {
		if out := r.events.end(); len(out) > 0 {
			send(out)
		}
	}
}

// Result returns the cost of a response that has ended so.
func (r *Reader) Result(e Ending) Result {
	if !r.reads && e == Broken {
		e = Whole // its length says nothing
	}
	return r.counter.result(e, r.length)
}

var decimal = regexp.MustCompile(`^(\d{1,30}(\.\d{1,30})?|\.\d{1,30})([eE][-+]?\d{1,2})?$`)

// parseDecimal reads a number that is not negative, exactly.
func parseDecimal(text string) (*big.Rat, bool) {
	if !decimal.MatchString(text) {
		return nil, false
	}
	return new(big.Rat).SetString(text)
}

// roundUp returns at most most.
func roundUp(r *big.Rat, most int64) int64 {
	n := new(big.Int).Add(r.Num(), r.Denom())
	if n.Quo(n.Sub(n, big.NewInt(1)), r.Denom()); !n.IsInt64() {
		return most
	}
	return min(n.Int64(), most)
}

// parseAmount reads a JSON number, or a string with one, and rounds it up.
func parseAmount(value []byte, most int64) (int64, bool) {
	if n, err := strconv.ParseUint(string(value), 10, 63); err == nil {
		return min(int64(n), most), true
	}
	if value[0] == 'n' { // a null, which many events have
		return 0, false
	}
	r, ok := parseDecimal(strings.Trim(string(value), `"`))
	if !ok {
		return 0, false
	}
	return roundUp(r, most), true
}
