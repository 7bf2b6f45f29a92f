package cost

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// object is a JSON object inside a body that has been surveyed, and those of its members that bear on the cost.
type object struct {
	body []byte
	// start is where its brace is, and empty says that it has no member at all.
	start   int
	empty   bool
	members map[string]span
}

// span is where a value is in a body.
type span struct{ start, end int }

// fold maps names to one if some server takes them for the same: Go's decoder ignores letter case, and Google's underscores.
func fold(name string) string {
	return strings.ReplaceAll(lower(name), "_", "")
}

// spellings holds the ways in which a wanted name may be written, by its folded form. The first is the one that it is known by.
type spellings map[string][]string

// spelled takes each name with its other spelling, if it has one, after a slash.
func spelled(names ...string) spellings {
	all := make(spellings)
	for _, name := range names {
		ways := strings.Split(name, "/")
		all[fold(ways[0])] = ways
	}
	return all
}

// readObject fails if two servers could disagree on a wanted member.
func readObject(body []byte, start int, wanted spellings) (object, error) {
	o := object{body: body, start: start, members: make(map[string]span)}
	at := skipSpace(body, start+1)
	for o.empty = body[at] == '}'; body[at] != '}'; {
		nameEnd := skipValue(body, at)
		value := skipSpace(body, skipSpace(body, nameEnd)+1)
		name, end := string(body[at+1:min(nameEnd-1, at+maxToken)]), skipValue(body, value)
		if strings.Contains(name, `\`) && nameEnd-at < maxToken {
			name = unquote(body[at:nameEnd])
		}
		if ways := wanted[fold(name)]; ways != nil {
			if _, twice := o.members[ways[0]]; twice {
				return o, fmt.Errorf("has %s twice", ways[0])
			}
			if !slices.Contains(ways, name) {
				return o, fmt.Errorf("has %q, which must be written %s", name, ways[0])
			}
			o.members[ways[0]] = span{value, end}
		}
		if at = skipSpace(body, end); body[at] == ',' {
			at = skipSpace(body, at+1)
		}
	}
	return o, nil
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

// skipValue does the same for any value that is inside an object or an array.
func skipValue(body []byte, at int) int {
	for depth := 0; ; at++ {
		switch c := body[at]; {
		case c == '"':
			if at = skipString(body, at) - 1; depth == 0 {
				return at + 1
			}
		case c == '{' || c == '[':
			depth++
		case depth == 0 && (c == ',' || c == '}' || c == ']' || c <= ' '):
			return at
		case c == '}' || c == ']':
			if depth--; depth == 0 {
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

// object returns one with no members for a member that is absent.
func (o object) object(name string, wanted spellings) (object, error) {
	switch value := o.value(name); {
	case value == nil:
		return object{}, nil
	case value[0] != '{':
		return object{}, fmt.Errorf("has a %s that is not an object", name)
	default:
		return readObject(o.body, o.members[name].start, wanted)
	}
}

// flag takes no other type for a boolean, since some servers do and some do not.
func (o object) flag(name string) (bool, error) {
	value := o.value(name)
	if value != nil && value[0] != 't' && value[0] != 'f' {
		return false, fmt.Errorf("has a %s that is not true or false", name)
	}
	return string(value) == "true", nil
}

// most returns the greatest of some counts, or zero if none is given. One below 1, which is no limit to some servers, counts as unlimited.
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

// texts counts the elements of an array of texts, or of lists of tokens. Anything else is one.
func (o object) texts(name string) (n int64) {
	value := o.value(name)
	if value == nil || value[0] != '[' {
		return 1
	}
	for at := skipSpace(value, 1); value[at] == '"' || value[at] == '['; n++ {
		if at = skipSpace(value, skipValue(value, at)); value[at] == ',' {
			at = skipSpace(value, at+1)
		}
	}
	return max(n, 1)
}

// with returns the whole body, in parts, with a member of the object set.
func (o object) with(name, value string) [][]byte {
	at, given := o.members[name]
	if !given {
		if at, value = (span{o.start + 1, o.start + 1}), `"`+name+`":`+value; !o.empty {
			value += ","
		}
	}
	return [][]byte{o.body[:at.start], []byte(value), o.body[at.end:]}
}
