package cost

import "bytes"

// maxHeld bounds the event that is held back until it is known whether the client is to get it.
const maxHeld = 64 << 10

// eventFate is what becomes of an event, as far as it has been read.
type eventFate uint8

const (
	undecided eventFate = iota
	shown
	// hidden holds unless the rest of the event says otherwise.
	hidden
)

// events gives a scanner the data of server-sent events, which come in parts of any size.
type events struct {
	data *scanner
	// fateOfEvent is nil unless some events are to be left out. It is told when an event ends, and then
	// starts anew.
	fateOfEvent func(ended bool) eventFate

	// head is the start of the present line, as far as it tells a line of data from another.
	head []byte
	// afterCR says that a line has just ended in a way that a line feed may complete, and last is the
	// fate of the event that it has ended, if any.
	afterCR bool
	last    eventFate

	// held is the part of the present event that is held back, and out is what the client is to get now.
	held, out []byte
	// passing says that the rest of the present event goes straight to the client.
	passing bool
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
	if e.afterCR && p[0] == '\n' {
		// This line feed only completes the end of the last line, and shares that line's fate.
		e.afterCR = false
		if e.last != hidden {
			e.put(p[:1], e.last == shown)
		}
		return 1
	}
	end := lineEnd(p)
	line := p[:end]
	n := min(end+1, len(p))

	headLength := min(len(line), len(dataField)-len(e.head))
	e.head = append(e.head, line[:headLength]...)
	if string(e.head) == dataField {
		e.data.write(line[headLength:])
	}
	// A comment is often sent only to keep a connection open.
	isComment := len(e.held) == 0 && len(e.head) > 0 && e.head[0] == ':'
	e.put(p[:n], isComment)

	e.last = undecided
	if end == len(p) { // the line goes on in the next part
		e.afterCR = false
		return n
	}
	e.afterCR = p[end] == '\r'
	if len(e.head) == 0 { // an empty line ends an event
		e.last = e.endEvent()
		return n
	}
	e.data.write([]byte{'\n'})
	if isComment {
		e.last = shown
	}
	e.head = e.head[:0]
	return n
}

// lineEnd returns the index of the first carriage return or line feed, or len(p) if there is neither.
func lineEnd(p []byte) int {
	end := bytes.IndexByte(p, '\n')
	if end < 0 {
		end = len(p)
	}
	if cr := bytes.IndexByte(p[:end], '\r'); cr >= 0 {
		return cr
	}
	return end
}

// put sends a part of an event on, or holds it back while the event may yet be hidden.
func (e *events) put(p []byte, atOnce bool) {
	if e.fateOfEvent == nil {
		return
	}
	switch {
	case atOnce || e.passing:
		e.out = append(e.out, p...)
	case e.fateOfEvent(false) == shown || len(e.held)+len(p) > maxHeld:
		e.out = append(e.out, e.held...)
		e.out = append(e.out, p...)
		e.held = e.held[:0]
		e.passing = true
	default:
		e.held = append(e.held, p...)
	}
}

func (e *events) endEvent() eventFate {
	e.data.reset()
	fate := shown
	if e.fateOfEvent != nil && e.fateOfEvent(true) == hidden && !e.passing {
		fate = hidden
	} else {
		e.out = append(e.out, e.held...)
	}
	e.held = e.held[:0]
	e.passing = false
	return fate
}

// end returns what is left for the client when the stream ends.
func (e *events) end() []byte {
	e.out = e.out[:0]
	e.endEvent()
	return e.out
}
