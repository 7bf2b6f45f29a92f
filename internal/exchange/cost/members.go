package cost

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// object is a JSON object inside a body that has been surveyed, and the members of it that bear on the cost.
type object struct {
	body []byte
	// start is where its brace is, and empty says that it has no member at all.
	start   int
	empty   bool
	members map[string]span
}

// span is where a value is in a body.
type span struct{ start, end int }

// fold gives one form to names that some server takes for the same. Go's decoder ignores letter case, and
// Google's decoder ignores underscores.
func fold(name string) string {
	return strings.ReplaceAll(lower(name), "_", "")
}

// spellings holds the ways in which a wanted name may be written, by its folded form. A member is known by
// the first way.
type spellings map[string][]string

// spellingsOf takes each name with its other spelling, if it has one, after a slash.
func spellingsOf(names ...string) spellings {
	all := make(spellings)
	for _, name := range names {
		ways := strings.Split(name, "/")
		all[fold(ways[0])] = ways
	}
	return all
}

// readObject fails if two servers could disagree on a wanted member.
func readObject(body []byte, start int, wanted spellings) (object, error) {
	at := skipSpace(body, start+1)
	o := object{body: body, start: start, empty: body[at] == '}', members: make(map[string]span)}
	for body[at] != '}' {
		nameEnd := skipValue(body, at)
		name := memberName(body[at:nameEnd])
		colon := skipSpace(body, nameEnd)
		valueStart := skipSpace(body, colon+1)
		valueEnd := skipValue(body, valueStart)
		if ways := wanted[fold(name)]; ways != nil {
			if _, twice := o.members[ways[0]]; twice {
				return o, fmt.Errorf("has %s twice", ways[0])
			}
			if !slices.Contains(ways, name) {
				return o, fmt.Errorf("has %q, which must be written %s", name, ways[0])
			}
			o.members[ways[0]] = span{start: valueStart, end: valueEnd}
		}
		at = skipComma(body, valueEnd)
	}
	return o, nil
}

// memberName reads a quoted name. Of a name that is too long to be wanted, it returns only the start.
func memberName(quoted []byte) string {
	name := string(quoted[1:min(len(quoted)-1, maxToken)])
	if strings.Contains(name, `\`) && len(quoted) < maxToken {
		return unquote(quoted)
	}
	return name
}

// skipComma returns where the next member or element starts after the end of a value, or else the closing bracket.
func skipComma(body []byte, at int) int {
	at = skipSpace(body, at)
	if body[at] == ',' {
		return skipSpace(body, at+1)
	}
	return at
}

func skipSpace(body []byte, at int) int {
	for body[at] <= ' ' {
		at++
	}
	return at
}

// skipString returns where the string that starts at a place ends, or -1 if it does not.
func skipString(body []byte, at int) int {
	for {
		next := bytes.IndexByte(body[at+1:], '"')
		if next < 0 {
			return -1
		}
		at += 1 + next
		if backslashes := at - len(bytes.TrimRight(body[:at], `\`)); backslashes%2 == 0 {
			return at + 1
		}
	}
}

// skipValue returns where a value ends, which must be inside an object or an array.
func skipValue(body []byte, at int) int {
	for depth := 0; ; at++ {
		switch c := body[at]; {
		case c == '"':
			at = skipString(body, at) - 1
			if depth == 0 {
				return at + 1
			}
		case c == '{' || c == '[':
			depth++
		case depth == 0 && (c == ',' || c == '}' || c == ']' || c <= ' '):
			return at
		case c == '}' || c == ']':
			depth--
			if depth == 0 {
				return at + 1
			}
		}
	}
}

// value returns nil for a member that is absent or null.
func (o object) value(name string) []byte {
	at := o.members[name]
	if value := o.body[at.start:at.end]; len(value) > 0 && value[0] != 'n' {
		return value
	}
	return nil
}

// object returns a member that is an object. For a member that is absent, it returns an object with no members.
func (o object) object(name string, wanted spellings) (object, error) {
	value := o.value(name)
	if value == nil {
		return object{}, nil
	}
	if value[0] != '{' {
		return object{}, fmt.Errorf("has a %s that is not an object", name)
	}
	return readObject(o.body, o.members[name].start, wanted)
}

// countTexts counts the elements of an array of texts, or of lists of tokens. Any other value is one text.
func (o object) countTexts(name string) (n int64) {
	value := o.value(name)
	if value == nil || value[0] != '[' {
		return 1
	}
	at := skipSpace(value, 1)
	for value[at] == '"' || value[at] == '[' {
		n++
		at = skipComma(value, skipValue(value, at))
	}
	return max(n, 1)
}

// flag takes no other type for a boolean, since some servers do and some do not.
func (o object) flag(name string) (bool, error) {
	value := o.value(name)
	if value != nil && value[0] != 't' && value[0] != 'f' {
		return false, fmt.Errorf("has a %s that is not true or false", name)
	}
	return string(value) == "true", nil
}

// most returns the greatest of some counts, or zero if none is given. A count below 1, which is no limit to
// some servers, counts as unlimited.
func (o object) most(unlimited int64, names ...string) (most int64, err error) {
	const largest = 1_000_000_000
	for _, name := range names {
		value := o.value(name)
		if value == nil {
			continue
		}
		n, ok := parseAmount(bytes.TrimPrefix(value, []byte("-")), largest)
		if !ok || value[0] == '"' {
			return 0, fmt.Errorf("has a %s that is not a number", name)
		}
		if n == 0 || value[0] == '-' {
			n = unlimited
		}
		most = max(most, n)
	}
	return most, nil
}

// with returns the whole body, in parts, with a member of the object set.
func (o object) with(name, value string) [][]byte {
	if at, given := o.members[name]; given {
		return [][]byte{o.body[:at.start], []byte(value), o.body[at.end:]}
	}
	member := `"` + name + `":` + value
	if !o.empty {
		member += ","
	}
	return [][]byte{o.body[:o.start+1], []byte(member), o.body[o.start+1:]}
}
