package cost

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
)

// maxToken bounds the name or the value that a scanner keeps. A longer token matches nothing.
const maxToken = 256

// pathNode is a node in the tree of the JSON paths that are wanted.
type pathNode struct {
	inside map[string]*pathNode
	// field is what the value there is reported as, unless it is zero.
	field field
}

// field names a wanted value.
type field int

// documentStart is reported, with no value, when a document starts.
const documentStart field = 0

// add wants a path, whose parts are names, or indexes of arrays.
func (p *pathNode) add(path string, f field) {
	for name := range strings.SplitSeq(path, ".") {
		if p.inside == nil {
			p.inside = make(map[string]*pathNode)
		}
		if p.inside[name] == nil {
			p.inside[name] = new(pathNode)
		}
		p = p.inside[name]
	}
	p.field = f
}

// scanner finds values in JSON documents that follow each other, and that it is given in parts of any size.
// Its memory is fixed. It does not check the JSON, but text inside a string is never taken for a value.
type scanner struct {
	root *pathNode
	// allowsArray says that the documents may come in one array.
	allowsArray bool
	// found is given a scalar as it is written, or the first byte of an object or an array.
	found func(field, []byte)

	// open holds the wanted containers that it is in, and skipped counts the unwanted containers inside them.
	open    []container
	skipped int
	// next is the node of the value that is to come, or nil.
	next *pathNode

	// inString says that a string is being read, and escaped that its last byte was a backslash.
	inString, escaped bool
	// atName says that the next string is a member's name.
	atName bool
	// token is the name or the scalar that is being read. keeps says that the present string goes into it.
	token []byte
	keeps bool
}

type container struct {
	// pathNode is nil for the array of documents.
	*pathNode
	// index is the position of an array's present element, and -1 in an object.
	index int
}

// reset gives up the document that is being read.
func (s *scanner) reset() {
	*s = scanner{root: s.root, allowsArray: s.allowsArray, found: s.found, open: s.open[:0], token: s.token[:0]}
}

func (s *scanner) write(p []byte) {
	for i := 0; i < len(p); i++ {
		switch c := p[i]; {
		case s.inString:
			i += s.readString(p[i:]) - 1
		case c == '"':
			s.inString = true
			s.token = append(s.token[:0], c)
			s.keeps = s.skipped == 0 && (s.atName || s.wantsValue())
		case s.skipped == 0:
			s.step(c)
		case c == '{' || c == '[':
			s.skipped++
		case c == '}' || c == ']':
			s.skipped--
			if s.skipped == 0 {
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
	s.inString = false
	switch {
	case !s.keeps:
		s.token = s.token[:0]
	case s.atName:
		s.endName()
	default:
		s.endValue()
	}
}

// endName finds the node of the member whose name has just been read.
func (s *scanner) endName() {
	wanted := s.open[len(s.open)-1].inside
	name := s.token[1 : len(s.token)-1]
	if bytes.IndexByte(name, '\\') < 0 {
		s.next = wanted[string(name)]
	} else {
		s.next = wanted[unquote(s.token)]
	}
	s.atName = false
	s.token = s.token[:0]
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
	s.next = nil
	s.token = s.token[:0]
}

// step takes a byte that is in no string, and in no unwanted container.
func (s *scanner) step(c byte) {
	switch c {
	case '{', '[':
		s.enter(c)
	case '}', ']':
		s.endValue()
		if len(s.open) > 0 {
			s.open = s.open[:len(s.open)-1]
		}
		s.next = nil
		s.atName = false
	case ',':
		s.endValue()
		if len(s.open) > 0 {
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

// enter takes the bracket that opens an object or an array.
func (s *scanner) enter(bracket byte) {
	node := s.next
	s.next = nil
	s.atName = false
	s.token = s.token[:0]
	switch {
	case len(s.open) == 0 && s.allowsArray && bracket == '[':
		s.open = append(s.open, container{})
		return
	case len(s.open) == 0 || s.open[len(s.open)-1].pathNode == nil:
		node = s.root
		s.found(documentStart, nil)
	case node != nil && node.field != 0:
		s.found(node.field, append(s.token, bracket))
	}
	switch {
	case node == nil || node.inside == nil:
		s.skipped = 1
	case bracket == '{':
		s.open = append(s.open, container{pathNode: node, index: -1})
		s.atName = true
	default:
		s.open = append(s.open, container{pathNode: node, index: 0})
		s.next = node.inside["0"]
	}
}

// advance goes on to a container's next member or element.
func (s *scanner) advance() {
	in := &s.open[len(s.open)-1]
	if in.pathNode == nil {
		return
	}
	if in.index < 0 {
		s.atName = true
		s.next = nil
		return
	}
	in.index++
	s.next = in.inside[strconv.Itoa(in.index)]
}
