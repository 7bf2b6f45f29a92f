package cost

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
)

// maxToken bounds the name or the value that a scanner keeps. A longer one matches nothing.
const maxToken = 256

// place is a path in JSON, or the start of some, that is wanted.
type place struct {
	inside map[string]*place
	// field is what the value there is reported as, unless it is zero.
	field field
}

// field names a wanted value. Zero stands for the start of a document.
type field int

// add wants a path, whose parts are names, or indexes of arrays.
func (p *place) add(path string, f field) {
	for name := range strings.SplitSeq(path, ".") {
		if p.inside == nil {
			p.inside = make(map[string]*place)
		}
		if p.inside[name] == nil {
			p.inside[name] = new(place)
		}
		p = p.inside[name]
	}
	p.field = f
}

// scanner finds values in JSON documents that follow each other, and that it is given in parts of any size.
// Its memory is fixed. It does not check the JSON, but text inside a string is never taken for a value.
type scanner struct {
	root *place
	// listed says that the documents may come in one array.
	listed bool
	// found is given a scalar as it is written, or the first byte of an object or an array.
	found func(field, []byte)

	// open holds the wanted containers that it is in, and skipped counts the unwanted ones inside those.
	open    []container
	skipped int
	// next is the place of the value that is to come, or nil.
	next *place

	inString, escaped, atName, keeps bool
	token                            []byte
}

type container struct {
	// place is nil for the array of documents.
	*place
	// index is that of an array's present element, and -1 in an object.
	index int
}

// reset gives up the document that is being read.
func (s *scanner) reset() {
	*s = scanner{root: s.root, listed: s.listed, found: s.found, open: s.open[:0], token: s.token[:0]}
}

func (s *scanner) write(p []byte) {
	for i := 0; i < len(p); i++ {
		switch c := p[i]; {
		case s.inString:
			i += s.readString(p[i:]) - 1
		case c == '"':
			s.inString, s.token = true, append(s.token[:0], c)
			s.keeps = s.skipped == 0 && (s.atName || s.wantsValue())
		case s.skipped == 0:
			s.step(c)
		case c == '{' || c == '[':
			s.skipped++
		case c == '}' || c == ']':
			if s.skipped--; s.skipped == 0 {
				s.token = s.token[:0]
			}
		}
	}
}

func (s *scanner) wantsValue() bool { return s.next != nil && s.next.field != 0 }

// readString returns how much of p it has read.
func (s *scanner) readString(p []byte) int {
	for i, c := range p {
		switch {
		case c == '\n': // which no string has, so the line was cut short
			s.reset()
			return i + 1
		case s.escaped:
			s.escaped = false
		case c == '\\':
			s.escaped = true
		case c == '"':
			s.keep(p[:i+1])
			s.endString()
			return i + 1
		}
	}
	s.keep(p)
	return len(p)
}

func (s *scanner) keep(p []byte) {
	if s.keeps {
		s.token = append(s.token, p[:min(len(p), maxToken+1-len(s.token))]...)
	}
}

func (s *scanner) endString() {
	switch s.inString = false; {
	case !s.keeps:
		s.token = s.token[:0]
	case !s.atName:
		s.endValue()
	default:
		name, inside := s.token[1:len(s.token)-1], s.open[len(s.open)-1].inside
		if s.next = inside[string(name)]; bytes.IndexByte(name, '\\') >= 0 {
			s.next = inside[unquote(s.token)]
		}
		s.atName, s.token = false, s.token[:0]
	}
}

// unquote returns "" for anything but a JSON string.
func unquote(quoted []byte) (text string) {
	_ = json.Unmarshal(quoted, &text)
	return text
}

func (s *scanner) endValue() {
	if len(s.token) == 0 {
		return
	}
	if s.wantsValue() && len(s.token) <= maxToken {
		s.found(s.next.field, s.token)
	}
	s.next, s.token = nil, s.token[:0]
}

// step takes a byte that is in no string, and in no unwanted container.
func (s *scanner) step(c byte) {
	switch c {
	case '{', '[':
		s.enter(c)
	case '}', ']':
		s.endValue()
		s.open, s.next, s.atName = s.open[:max(len(s.open)-1, 0)], nil, false
	case ',':
		if s.endValue(); len(s.open) > 0 {
			s.advance()
		}
	case ':', ' ', '\t', '\r', '\n':
		s.endValue()
	default:
		if s.wantsValue() && len(s.token) <= maxToken {
			s.token = append(s.token, c)
		}
	}
}

func (s *scanner) enter(bracket byte) {
	at := s.next
	s.next, s.atName, s.token = nil, false, s.token[:0]
	switch {
	case len(s.open) == 0 && s.listed && bracket == '[':
		s.open = append(s.open, container{})
		return
	case len(s.open) == 0 || s.open[len(s.open)-1].place == nil:
		at = s.root
		s.found(0, nil)
	case at != nil && at.field != 0:
		s.found(at.field, append(s.token, bracket))
	}
	switch {
	case at == nil || at.inside == nil:
		s.skipped = 1
	case bracket == '{':
		s.open, s.atName = append(s.open, container{at, -1}), true
	default:
		s.open, s.next = append(s.open, container{at, 0}), at.inside["0"]
	}
}

// advance goes on to a container's next member or element.
func (s *scanner) advance() {
	switch in := &s.open[len(s.open)-1]; {
	case in.place == nil:
	case in.index < 0:
		s.atName, s.next = true, nil
	default:
		in.index++
		var digits [20]byte
		s.next = in.inside[string(strconv.AppendInt(digits[:0], int64(in.index), 10))]
	}
}
