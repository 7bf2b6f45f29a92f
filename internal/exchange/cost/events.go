package cost

import "bytes"

// maxHeld bounds the event that is held back until it is known whether the client is to get it.
const maxHeld = 64 << 10

// fate is what becomes of an event, as far as it has been read.
type fate uint8

const (
	undecided fate = iota
	shown
	// hidden holds unless the rest of the event says otherwise.
	hidden
)

// events gives a scanner the data of server-sent events, which come in parts of any size.
type events struct {
	data *scanner
	// fate is nil unless some events are to be left out. It is told when an event ends, and then starts anew.
	fate func(ended bool) fate

	// head is the start of the present line, as far as it tells a line of data from another.
	head []byte
	// afterCR says that a line has just ended in a way that a line feed may complete, and last is the
	// fate of the event that it has ended, if any.
	afterCR bool
	last    fate

	held, out []byte
	passing   bool
}

const dataField = "data:"

// write returns what the client is to get now, if some events are left out. That is valid until the next call.
func (e *events) write(p []byte) []byte {
	e.out = e.out[:0]
	for len(p) > 0 {
		n := e.readLine(p)
		p = p[n:]
	}
	return e.out
}

// readLine reads up to the end of a line, and returns how much that is.
func (e *events) readLine(p []byte) int {
	if afterCR := e.afterCR; afterCR && p[0] == '\n' {
		if e.afterCR = false; e.last != hidden {
			e.put(p[:1], e.last == shown)
		}
		return 1
	}
	end := bytes.IndexByte(p, '\n')
	if end < 0 {
		end = len(p)
	}
	if cr := bytes.IndexByte(p[:end], '\r'); cr >= 0 {
		end = cr
	}
	line, n := p[:end], min(end+1, len(p))
	taken := min(len(line), len(dataField)-len(e.head))
	if e.head = append(e.head, line[:taken]...); string(e.head) == dataField {
		e.data.write(line[taken:])
	}
	// A comment is often sent only to keep a connection open.
	isComment := len(e.held) == 0 && len(e.head) > 0 && e.head[0] == ':'
	e.put(p[:n], isComment)
	if e.afterCR, e.last = end < len(p) && p[end] == '\r', undecided; end == len(p) {
		return n
	}
	if len(e.head) == 0 {
		e.last = e.endEvent()
	} else if e.data.write([]byte{'\n'}); isComment {
		e.last = shown
	}
	e.head = e.head[:0]
	return n
}

func (e *events) put(p []byte, atOnce bool) {
	switch {
	case e.fate == nil:
	case atOnce || e.passing:
		e.out = append(e.out, p...)
	case e.fate(false) == shown || len(e.held)+len(p) > maxHeld:
		e.out, e.held, e.passing = append(append(e.out, e.held...), p...), e.held[:0], true
	default:
		e.held = append(e.held, p...)
	}
}

func (e *events) endEvent() fate {
	e.data.reset()
	its := shown
	if e.fate != nil && e.fate(true) == hidden && !e.passing {
		its = hidden
	} else {
		e.out = append(e.out, e.held...)
	}
	e.held, e.passing = e.held[:0], false
	return its
}

// end returns what is left for the client when the stream ends.
func (e *events) end() []byte {
	e.out = e.out[:0]
	e.endEvent()
	return e.out
}
