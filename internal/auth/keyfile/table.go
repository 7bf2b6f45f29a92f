package keyfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// maxTitleLines bounds the search for the header.
const maxTitleLines = 50

// decoration is what a database's shell prints around its rows.
var decoration = regexp.MustCompile(`^([-+= ]*|\(\d+ rows?\))$`)

type header struct {
	delimiter rune
	names     []string
	// line and offset are where it starts.
	line, offset int
}

func newCSV(text string, delimiter rune, lazy bool) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.LazyQuotes, r.FieldsPerRecord, r.ReuseRecord = delimiter, lazy, -1, true
	r.TrimLeadingSpace = delimiter != '\t' // which would swallow an empty cell
	return r
}

// findHeader returns the first line that, split in some way, names a key and an account; or
// failing that, a key among other columns.
func (r *reader) findHeader(text string) (header, error) {
	var h, keyOnly header
	for line := range strings.Lines(text) {
		h.line++
		if h.line > maxTitleLines {
			break
		}
		for _, h.delimiter = range ",;\t|" {
			h.names, _ = newCSV(line, h.delimiter, true).Read() // a line that is not CSV names nothing
			l, _ := r.layoutOf(h.names)                         // whose error is reported for the header alone
			switch {
			case l.hasKey() && l.has(colAccount):
				return h, nil
			case l.hasKey() && len(h.names) > len(keyOnly.names):
				keyOnly = h
			}
		}
		h.offset += len(line)
	}
	if keyOnly.names == nil {
		return h, errors.New("the file has no header that names a column key or key_hash: " +
			"if it has another name, give --column key=<name> or --column key_hash=<name>")
	}
	return keyOnly, nil
}

// needsLazyQuotes reports whether cells have quotes in them that are not CSV's, as
// when a database prints JSON between tabs.
func (h header) needsLazyQuotes(text string) bool {
	if !strings.Contains(text, `"`) {
		return false
	}
	for rows := newCSV(text, h.delimiter, false); ; {
		if _, err := rows.Read(); err != nil {
			return errors.Is(err, csv.ErrBareQuote)
		}
	}
}

func (r *reader) readTable(text string) error {
	h, err := r.findHeader(text)
	if err != nil {
		return err
	}
	if err := r.useLayoutOf(h.names); err != nil {
		return &auth.RowError{Line: h.line, Err: err}
	}

	_, text, _ = strings.Cut(text[h.offset:], "\n")
	rows := newCSV(text, h.delimiter, h.needsLazyQuotes(text))
	for {
		cells, err := rows.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return &auth.RowError{Line: h.line + bad.StartLine, Err: bad.Err}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		hasData := func(cell string) bool { return !decoration.MatchString(strings.TrimSpace(cell)) }
		if !slices.ContainsFunc(cells, hasData) {
			continue
		}
		line, _ := rows.FieldPos(0)
		if err := r.checkCells(cells, h.names, rows.LazyQuotes); err != nil {
			return &auth.RowError{Line: h.line + line, Err: err}
		}
		if err := r.take(h.line+line, h.names, cells); err != nil {
			return err
		}
	}
}

func (r *reader) checkCells(cells, names []string, lazy bool) error {
	// A row that is cut short could have lost its expiry, and a row that is too long has slipped.
	if len(cells) < len(names) || strings.TrimSpace(strings.Join(cells[len(names):], "")) != "" {
		return fmt.Errorf("it has %d cells, and the header has %d", len(cells), len(names))
	}
	for i, name := range names {
		if lazy && strings.Contains(cells[i], "\n") {
			return errors.New("a quote is opened, and not closed on this line")
		}
		if strings.TrimSpace(name) == "" && strings.TrimSpace(cells[i]) != "" {
			r.ignore(fmt.Sprintf("number %d (which has no name)", i+1))
		}
	}
	return nil
}
