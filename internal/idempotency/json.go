package idempotency

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"slices"
	"unicode/utf8"
)

// maxJSONDepth bounds the nesting that is followed. Deeper JSON is compared as bytes.
const maxJSONDepth = 100

// canonicalJSON rewrites JSON without its white space, its members' order or
// its choice of escapes. Numbers stay as written, since no precision suits
// every upstream. It fails on an object with a repeated member, in any letter
// case, where parsers differ on which one counts.
func canonicalJSON(body []byte) ([]byte, bool) {
	if !json.Valid(body) {
		return nil, false
	}
	w := jsonWalker{in: body, out: make([]byte, 0, len(body)+16), members: make([]jsonMember, 0, 8)}
	ok := w.value(0)
	return w.out, ok
}

// jsonWalker consumes valid JSON.
type jsonWalker struct {
	in, out []byte
	members []jsonMember // of every object that is open
}

type jsonMember struct {
	folded     []byte // the name, without regard to case
	start, end int    // the name and value, in out
}

// peek skips to the next token, and returns its first byte.
func (w *jsonWalker) peek() byte {
	for {
		switch c := w.in[0]; c {
		case ' ', '\t', '\r', '\n', ',', ':':
			w.in = w.in[1:]
		default:
			return c
		}
	}
}

func (w *jsonWalker) value(depth int) bool {
	switch w.peek() {
	case '{':
		return depth < maxJSONDepth && w.object(depth+1)
	case '[':
		return depth < maxJSONDepth && w.array(depth+1)
	case '"':
		w.text()
	default:
		n := bytes.IndexAny(w.in, ",]} \t\r\n")
		if n < 0 {
			n = len(w.in)
		}
		w.out = append(w.out, w.in[:n]...)
		w.out = append(w.out, ',')
		w.in = w.in[n:]
	}
	return true
}

func (w *jsonWalker) array(depth int) bool {
	w.in = w.in[1:]
	w.out = append(w.out, '[')
	for w.peek() != ']' {
		if !w.value(depth) {
			return false
		}
	}
	w.in = w.in[1:]
	w.out = append(w.out, ']')
	return true
}

func (w *jsonWalker) object(depth int) bool {
	w.in = w.in[1:]
	start, first := len(w.out), len(w.members)
	for w.peek() != '}' {
		m := jsonMember{start: len(w.out)}
		m.folded = fold(w.text())
		if len(w.members) >= maxFields || !w.value(depth) {
			return false
		}
		m.end = len(w.out)
		w.members = append(w.members, m)
	}
	w.in = w.in[1:]

	members := w.members[first:]
	w.members = w.members[:first]
	slices.SortFunc(members, func(a, b jsonMember) int { return bytes.Compare(a.folded, b.folded) })
	sorted := make([]byte, 0, len(w.out)-start)
	for i, m := range members {
		if i > 0 && bytes.Equal(m.folded, members[i-1].folded) {
			return false
		}
		sorted = append(sorted, w.out[m.start:m.end]...)
	}
	w.out = w.out[:start]
	if len(sorted) <= sha256.Size {
		w.out = append(w.out, '{')
		w.out = append(w.out, sorted...)
		w.out = append(w.out, '}')
		return true
	}
	// A digest stands in for a long object, so that each enclosing object does not copy it again.
	digest := sha256.Sum256(sorted)
	w.out = append(w.out, '#')
	w.out = append(w.out, digest[:]...)
	return true
}

// text consumes a string, and returns it decoded.
func (w *jsonWalker) text() []byte {
	end, escaped := 1, false
	for ; w.in[end] != '"'; end++ {
		if w.in[end] == '\\' {
			end++
			escaped = true
		}
	}
	quoted := w.in[:end+1]
	w.in = w.in[end+1:]

	text := quoted[1:end]
	if escaped {
		var decoded string
		err := json.Unmarshal(quoted, &decoded)
		text = []byte(decoded)
		if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
			// Decoding turns every lone surrogate into the same character.
			w.out = appendText(append(w.out, '\\'), quoted)
			return text
		}
	}
	w.out = appendText(append(w.out, '"'), text)
	return text
}

// fold gives one form to names that differ only in letter case.
func fold(name []byte) []byte {
	mayChange := func(c byte) bool { return ('A' <= c && c <= 'Z') || c >= utf8.RuneSelf }
	if !slices.ContainsFunc(name, mayChange) {
		return name
	}
	return bytes.ToLower(bytes.ToUpper(name))
}
