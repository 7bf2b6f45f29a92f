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

// findHeader returns the first line that, split in some way, names a key and an account.
func findHeader(text string) (h header, err error) {
	for line := range strings.Lines(text) {
		if h.line++; h.line > maxTitleLines {
			break
		}
		for _, h.delimiter = range ",;\t|" {
			h.names, _ = newCSV(line, h.delimiter, true).Read() // a line that is not CSV names nothing
			if (h.has(colKey) || h.has(colHash)) && h.has(colAccount) {
				return h, nil
			}
		}
		h.offset += len(line)
	}
	return h, errors.New("the file has no header that names the columns key or key_hash, and account or app_id")
}

func (h header) has(c column) bool {
	return slices.ContainsFunc(h.names, func(name string) bool { return columnNamed(name) == c })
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
	h, err := findHeader(text)
	if err != nil {
		return err
	}
	columns := make([]column, len(h.names))
	var seen record
	for i, name := range h.names {
		if columns[i] = columnNamed(name); columns[i] == ignored {
			r.ignore(name)
		} else if err := seen.set(columns[i], name, ""); err != nil {
			return &auth.RowError{Line: h.line, Err: err}
		}
	}

	_, text, _ = strings.Cut(text[h.offset:], "\n")
	rows := newCSV(text, h.delimiter, h.needsLazyQuotes(text))
	for {
		cells, err := rows.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return &auth.RowError{Line: h.line + bad.StartLine, Err: bad.Err}
		} else if errors.Is(err, io.EOF) {
			return nil
		}
		if !slices.ContainsFunc(cells, func(cell string) bool { return !decoration.MatchString(strings.TrimSpace(cell)) }) {
			continue
		}
		line, _ := rows.FieldPos(0)
		rec, err := r.recordOf(cells, h.names, columns, rows.LazyQuotes)
		if err != nil {
			return &auth.RowError{Line: h.line + line, Err: err}
		}
		if err := r.take(h.line+line, &rec); err != nil {
			return err
		}
	}
}

func (r *reader) recordOf(cells, names []string, columns []column, lazy bool) (rec record, err error) {
	// A row that is cut short could have lost its expiry, and one that is long has slipped.
	if len(cells) < len(columns) || strings.TrimSpace(strings.Join(cells[len(columns):], "")) != "" {
		return rec, fmt.Errorf("it has %d cells, and the header has %d", len(cells), len(columns))
	}
	for i, c := range columns {
		if lazy && strings.Contains(cells[i], "\n") {
			return rec, errors.New("a quote is opened, and not closed on this line")
		}
		if c != ignored {
			_ = rec.set(c, "", cells[i]) // the header has no repeat
		} else if strings.TrimSpace(names[i]) == "" && strings.TrimSpace(cells[i]) != "" {
			r.ignore(fmt.Sprintf("number %d (which has no name)", i+1))
		}
	}
	return rec, nil
}
