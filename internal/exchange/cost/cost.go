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
	// A Broken response was ended by the upstream. An Abandoned response was ended by us, some time
	// after the client had left.
	Broken
	Abandoned
)

// Result is what a request is charged.
type Result struct {
	Cost int64
	// Missing is empty, or says why the response has not told its cost: "no_usage", "broken" or "abandoned".
	Missing string
	// Usage is nil unless tokens are counted.
	Usage *ledger.Usage
}

// reason says why a response that has ended so has not told its cost.
func (e Ending) reason() string {
	switch e {
	case Broken:
		return "broken"
	case Abandoned:
		return "abandoned"
	default:
		return "no_usage"
	}
}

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
	// fateOfEvent is nil unless we have asked for an event that the client has not.
	fateOfEvent func(ended bool) eventFate

	// reads is set once there is a body that can be read. events and decoder are nil unless it needs them.
	reads   bool
	events  *events
	decoder *coding.Decoder
	length  int64
}

// AskedForUsage reports whether the request now asks for an event that its client must not get.
func (r *Reader) AskedForUsage() bool { return r.fateOfEvent != nil }

// PrepareRequest keeps a client from asking for a response that could not be read.
func (r *Reader) PrepareRequest(h http.Header) {
	delete(h, "Range")
	if r.AskedForUsage() {
		// An event is to be taken out of the body, which the client then gets decoded.
		h["Accept-Encoding"] = []string{"identity"}
		return
	}
	if h["Accept-Encoding"] == nil {
		return
	}
	var known []string
	for item := range strings.SplitSeq(strings.Join(h["Accept-Encoding"], ","), ",") {
		name, _, _ := strings.Cut(item, ";")
		if coding.Known(strings.ToLower(strings.TrimSpace(name))) {
			known = append(known, strings.TrimSpace(item))
		}
	}
	h["Accept-Encoding"] = []string{cmp.Or(strings.Join(known, ", "), "identity")}
}

// Start is given the response's header, which it changes if it will change the body. A body of another type than
// JSON or events is not read: it could be a client's own text.
func (r *Reader) Start(h http.Header) {
	mediaType, _, _ := strings.Cut(strings.ToLower(h.Get("Content-Type")), ";")
	mediaType = strings.TrimSpace(mediaType)
	isEvents := mediaType == "text/event-stream"
	isJSON := mediaType == "" || strings.Contains(mediaType, "json")
	contentCoding := coding.Of(h)

	r.reads = (isEvents || isJSON) && (contentCoding == "" || coding.Known(contentCoding))
	if !r.reads {
		return
	}
	if contentCoding != "" {
		r.decoder = coding.NewDecoder(contentCoding)
	}
	r.scanner.found = r.counter.note
	if isEvents {
		r.events = &events{data: &r.scanner, fateOfEvent: r.fateOfEvent}
	}
	if r.changesBody() {
		coding.Forget(h)
	}
}

func (r *Reader) changesBody() bool { return r.events != nil && r.fateOfEvent != nil }

// Pass reads a part of the body, and gives send what the client is to get for it.
func (r *Reader) Pass(p []byte, send func([]byte)) {
	if !r.changesBody() {
		send(p)
	}
	if !r.reads {
		return
	}
	if r.decoder == nil {
		r.read(p, send)
		return
	}
	r.decoder.Decode(p, func(decoded []byte) { r.read(decoded, send) })
}

// read takes in a part of the decoded body.
func (r *Reader) read(p []byte, send func([]byte)) {
	r.length += int64(len(p))
	if r.events == nil {
		r.scanner.write(p)
		return
	}
	if out := r.events.write(p); len(out) > 0 {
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

// roundUp returns the least whole number that is not below r, but no more than most.
func roundUp(r *big.Rat, most int64) int64 {
	n := new(big.Int).Add(r.Num(), r.Denom())
	n.Sub(n, big.NewInt(1))
	n.Quo(n, r.Denom())
	if !n.IsInt64() {
		return most
	}
	return min(n.Int64(), most)
}

// parseAmount reads a JSON number, or a string that holds a number, and rounds it up.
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
