package keyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// jsonRows is a decoder that knows its line.
type jsonRows struct {
	*json.Decoder
	text          string
	line, counted int
}

// lineOfNext returns the line on which the next value starts.
func (d *jsonRows) lineOfNext() int {
	rest := d.text[d.InputOffset():]
	offset := max(len(d.text)-len(strings.TrimLeft(rest, ", \t\n")), d.counted)
	d.line += strings.Count(d.text[d.counted:offset], "\n")
	d.counted = offset
	return d.line
}

// readJSON reads objects, one after another or in arrays.
func (r *reader) readJSON(text string) error {
	d := &jsonRows{Decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	for depth := 0; ; {
		line := d.lineOfNext()
		var rec record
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
			err = r.readObject(d, &rec)
		default:
			err = errors.New("a row must be a JSON object")
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("the JSON is cut short")
		}
		if err != nil {
			return &auth.RowError{Line: line, Err: err}
		}
		if token == json.Delim('{') {
			if err := r.take(line, &rec); err != nil {
				return err
			}
		}
	}
}

// readObject reads the rest of an object, after its opening brace.
func (r *reader) readObject(d *jsonRows, rec *record) error {
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return err
		}
		var value json.RawMessage
		if err := d.Decode(&value); err != nil {
			return err
		}
		name := fmt.Sprint(token)
		c := columnNamed(name)
		if c == ignored {
			r.ignore(name)
			continue
		}
		var text string
		if json.Unmarshal(value, &text) != nil {
			if text = string(value); c != colScopes && strings.ContainsAny(text, "[{") {
				return fmt.Errorf("%s must be one value", name)
			}
		}
		if err := rec.set(c, name, text); err != nil {
			return err
		}
	}
	_, err := d.Token()
	return err
}
