// Package keyfile reads lists of API keys, as databases and spreadsheets write them.
package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// Row is one key of a file. It has no secret, ID or time of its making, and nil
// Scopes unless the file gives them.
type Row struct {
	auth.Key
	Active bool
	Line   int
}

// Defaults apply to a row that does not say.
type Defaults struct{ Type, Environment string }

// column is one that is read.
type column int

const (
	colKey column = iota
	colHash
	colAccount
	colName
	colType
	colEnvironment
	colScopes
	colActive
	colExpiresAt
	columnCount

	ignored column = -1
)

var columnsByName = map[string]column{
	"key": colKey, "keyhash": colHash, "account": colAccount, "appid": colAccount, "name": colName, "type": colType,
	"environment": colEnvironment, "scopes": colScopes, "active": colActive, "isactive": colActive, "expiresat": colExpiresAt,
}

var separators = strings.NewReplacer(" ", "", "_", "", "-", "")

// columnNamed takes a name in any case, and with any separator between its words.
func columnNamed(name string) column {
	if c, ok := columnsByName[separators.Replace(strings.ToLower(strings.TrimSpace(name)))]; ok {
		return c
	}
	return ignored
}

// record is a row as text. A cell is empty for NULL.
type record struct {
	cells [columnCount]string
	has   [columnCount]bool
}

func (r *record) set(c column, name, text string) error {
	if r.has[c] {
		return fmt.Errorf("%q repeats an earlier column: keep one", name)
	}
	if text = strings.TrimSpace(text); text == "NULL" || text == `\N` {
		text = ""
	}
	r.cells[c], r.has[c] = text, true
	return nil
}

// maxIgnored bounds the ignored columns that are named.
const maxIgnored = 50

// startOfJSON does not match a title in brackets.
var startOfJSON = regexp.MustCompile(`^\s*(\{\s*["}]|\[\s*[][{"])`)

type reader struct {
	defaults Defaults
	each     func(Row) error
	rows     int
	ignored  []string
	// hasActive is whether the first row says if it is active.
	hasActive bool
}

// Read gives each row of CSV, TSV, JSON or JSON Lines, up to the first that is bad. It
// returns the names of the columns that it ignores.
func Read(text string, defaults Defaults, each func(Row) error) (ignored []string, err error) {
	r := reader{defaults: defaults, each: each}
	if startOfJSON.MatchString(text) {
		err = r.readJSON(text)
	} else {
		err = r.readTable(text)
	}
	if err == nil && r.rows == 0 {
		err = errors.New("the file has no keys")
	}
	return r.ignored, err
}

func (r *reader) ignore(name string) {
	if name = strings.TrimSpace(name); name != "" && len(r.ignored) < maxIgnored && !slices.Contains(r.ignored, name) {
		r.ignored = append(r.ignored, name)
	}
}

func (r *reader) take(line int, rec *record) error {
	row, err := r.parse(rec)
	if r.rows == 0 {
		r.hasActive = rec.has[colActive]
	} else if err == nil && r.hasActive != rec.has[colActive] {
		// Some encoders leave out a member that is false.
		err = errors.New("only some rows say whether they are active: write it in all")
	}
	if err != nil {
		return &auth.RowError{Line: line, Err: err}
	}
	row.Line = line
	r.rows++
	return r.each(row)
}

func (r *reader) parse(rec *record) (row Row, err error) {
	cells := &rec.cells
	row.Key = auth.Key{Account: cells[colAccount], Name: cells[colName], Type: parseType(cells[colType]), Environment: parseEnvironment(cells[colEnvironment])}
	if err := cmp.Or(notRounded("account", row.Account), identify(&row.Key, cells[colKey], cells[colHash])); err != nil {
		return row, err
	}
	if row.Type = cmp.Or(row.Type, parseType(r.defaults.Type)); row.Type == "" {
		return row, errors.New("nothing says whether this key is secret or publishable: add a type column, or give --type")
	}
	if row.Environment = cmp.Or(row.Environment, parseEnvironment(r.defaults.Environment)); row.Environment == "" {
		return row, errors.New("nothing says whether this key is live or sandbox: add an environment column, or give --environment")
	}
	var scopesErr, expiryErr error
	row.Scopes, scopesErr = parseScopes(cells[colScopes])
	row.ExpiresAt, expiryErr = parseExpiry(cells[colExpiresAt])
	if row.Active = true; rec.has[colActive] {
		row.Active, err = parseActive(cells[colActive])
	}
	return row, cmp.Or(scopesErr, expiryErr, err, row.Validate())
}

// identify gives k its hash, and whatever the prefix of its secret says.
func identify(k *auth.Key, secret, hash string) error {
	var given auth.Hash
	if hash != "" {
		for _, prefix := range []string{`\\x`, `\x`, "0x", "sha256:"} {
			hash = strings.TrimPrefix(hash, prefix)
		}
		if err := given.UnmarshalText([]byte(hash)); err != nil {
			return fmt.Errorf("key_hash: %w", err)
		}
	}
	if k.Hash = given; secret == "" && hash == "" {
		return errors.New("it has no key and no key_hash")
	} else if secret == "" {
		return nil
	}
	if err := cmp.Or(notRounded("key", secret), notAStandIn(secret), k.Adopt(secret)); err != nil {
		return err
	}
	if hash != "" && k.Hash != given {
		return errors.New("key_hash is not the SHA-256 of key")
	}
	return nil
}
