package keyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// maxDepth bounds how far into a row its members are named, and how far into a file its rows are looked for.
const maxDepth = 5

// lineCounter knows the line of each offset in a text, if it is asked in order.
type lineCounter struct {
	text          string
	line, counted int
}

func (c *lineCounter) lineAt(offset int) int {
	offset = max(len(c.text)-len(strings.TrimLeft(c.text[offset:], ", \t\n")), c.counted)
	c.line += strings.Count(c.text[c.counted:offset], "\n")
	c.counted = offset
	return c.line
}

// object is a JSON object's members as text. A nested member is there too, under its path with dots.
type object struct {
	names, cells []string
	// offsets are where the cells start in the file.
	offsets []int
}

// readJSON reads objects: one after another, in arrays, or in an array that an API has wrapped in an object.
func (r *reader) readJSON(text string) error {
	r.json = text
	return r.readValues(text, 0, &lineCounter{text: text, line: 1}, 0)
}

// readValues reads a part of the file that starts at base.
func (r *reader) readValues(text string, base int, lines *lineCounter, wrappers int) error {
	d := json.NewDecoder(strings.NewReader(text))
	var o object
	for depth := 0; ; {
		line := lines.lineAt(base + int(d.InputOffset()))
		token, err := d.Token()
		switch {
		case errors.Is(err, io.EOF) && depth == 0:
			return nil
		case err != nil:
		case token == json.Delim('['):
			depth++
		case token == json.Delim(']'):
			depth--
		case token == json.Delim('{'):
			o = object{o.names[:0], o.cells[:0], o.offsets[:0]}
			err = o.read(d, base, "", 1)
		default:
			err = errors.New("a row must be a JSON object")
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("the JSON is cut short")
		}
		if err != nil {
			return &auth.RowError{Line: line, Err: err}
		}
		if token != json.Delim('{') {
			continue
		}
		if at := r.rowsIn(&o); at >= 0 && wrappers < maxDepth {
			err = r.readValues(o.cells[at], o.offsets[at], lines, wrappers+1)
		} else {
			err = r.take(line, o.names, o.cells)
		}
		if err != nil {
			return err
		}
	}
}

// read reads the rest of an object, after its opening brace.
func (o *object) read(d *json.Decoder, base int, path string, depth int) error {
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return err
		}
		var value json.RawMessage
		if err := d.Decode(&value); err != nil {
			return err
		}
		name, text, offset := path+fmt.Sprint(token), "", base+int(d.InputOffset())-len(value)
		if json.Unmarshal(value, &text) != nil {
			text = string(value)
		}
		o.names, o.cells, o.offsets = append(o.names, name), append(o.cells, text), append(o.offsets, offset)
		if value[0] == '{' && depth < maxDepth {
			inner := json.NewDecoder(strings.NewReader(text))
			_, _ = inner.Token() // its brace
			if err := o.read(inner, offset, name+".", depth+1); err != nil {
				return err
			}
		}
	}
	_, err := d.Token()
	return err
}

// wrapperNames are the names under which APIs list their items.
var wrapperNames = []string{"items", "data", "keys", "apikeys", "tokens", "results", "records", "rows", "value"}

// rowsIn returns the member of an object that lists the rows, or -1 if the object is a row itself.
func (r *reader) rowsIn(o *object) int {
	if r.layout != nil && slices.Equal(r.layout.names, o.names) {
		return -1
	}
	at := -1
	for i, cell := range o.cells {
		_, name := splitPath(o.names[i])
		isArray := strings.HasPrefix(cell, "[") && r.json[o.offsets[i]] == '['
		if isArray && slices.Contains(wrapperNames, fold(name)) {
			at = i
			break
		}
	}
	if at >= 0 {
		if l, _ := r.layoutOf(o.names); l.hasKey() { // take reports what is wrong with it
			return -1
		}
	}
	return at
}

func isStructure(text string) bool {
	return strings.IndexByte("[{", text[0]) >= 0 && json.Valid([]byte(text))
}
