// Package keyfile reads lists of API keys, as databases, spreadsheets and other gateways write them.
//
// A format's reader gives each row as names and cells. The names lead to a layout, which
// says what each cell is, and the layout turns the cells into a Row.
package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// Row is one key of a file. It has no secret, ID or time of its making, and nil
// Scopes unless the file gives them.
type Row struct {
	auth.Key
	Active bool
	Line   int
}

// Options are what the operator says of a file.
type Options struct {
	// Account, Type and Environment apply to a row that does not say.
	Account, Type, Environment string
	// Columns each have the form <ours>=<theirs>.
	Columns []string
	// Ignore names columns that say nothing of their keys, whatever they look like.
	Ignore []string
	// ActiveWhen, unless empty, lists the only values of a status column that make a key active.
	ActiveWhen []string
}

// Report is what the operator should know of a file that has been read.
type Report struct {
	// Ignored names some of the columns that were not read.
	Ignored []string
	// Advice says what else the keys of a known product need.
	Advice string
	// LikeHashes counts the keys that may be hashes, under the name KeyColumn.
	LikeHashes int
	KeyColumn  string
	// SharedNames counts the keys whose name stands for their account, and is an earlier key's too.
	SharedNames int
}

// maxIgnored bounds the ignored columns that are named.
const maxIgnored = 50

// startOfJSON does not match a title in brackets.
var startOfJSON = regexp.MustCompile(`^\s*(\{\s*["}]|\[\s*[][{"])`)

type reader struct {
	Options
	Report
	each func(Row) error
	now  time.Time
	// chosen holds the names that Columns gives.
	chosen [columnCount]string
	// found marks the chosen columns that some row has had.
	found [columnCount]bool
	// json is the file's text, if it is JSON.
	json string

	// layout is the last row's, and first is the first row's.
	layout, first *layout
	// kind is the first row's kind of owner.
	kind string
	// names holds the key names that have stood for an account.
	names map[string]bool
}

// Read gives each row of CSV, TSV, JSON, JSON Lines or Kong's YAML, up to the first that is bad.
func Read(text string, options Options, each func(Row) error) (Report, error) {
	r := reader{Options: options, each: each, now: time.Now(), names: make(map[string]bool)}
	err := r.chooseColumns()
	switch {
	case err != nil:
	case isKongConfig(text):
		err = r.readKong(text)
	case startOfJSON.MatchString(text):
		err = r.readJSON(text)
	default:
		err = r.readTable(text)
	}
	if err == nil && r.first == nil {
		err = errors.New("the file has no keys")
	}
	if err == nil {
		err = r.checkChosen()
	}
	return r.Report, err
}

func (r *reader) ignore(name string) {
	name = strings.TrimSpace(name)
	if name != "" && len(r.Ignored) < maxIgnored && !slices.Contains(r.Ignored, name) {
		r.Ignored = append(r.Ignored, name)
	}
}

// take reads one row. It may change the cells.
func (r *reader) take(line int, names, cells []string) error {
	for i, text := range cells {
		cells[i] = strings.TrimSpace(text)
		if cells[i] == "NULL" || cells[i] == `\N` {
			cells[i] = ""
		}
	}
	var row Row
	err := r.useLayoutOf(names)
	if err == nil {
		row, err = r.parse(cells)
	}
	if err == nil {
		err = r.agreesWithFirst(cells)
	}
	if err != nil {
		return &auth.RowError{Line: line, Err: err}
	}
	places := &r.layout.places
	if r.layout.product == &apiGateway && slices.Equal(places[colAccount], places[colName]) && row.Active {
		if r.names[row.Account] {
			r.SharedNames++
		}
		r.names[row.Account] = true
	}
	row.Line = line
	return r.each(row)
}

func (r *reader) agreesWithFirst(cells []string) error {
	l := r.layout
	kind := l.cell(cells, colOwnerKind)
	switch {
	case r.first == nil:
		r.first, r.kind, r.Advice = l, kind, l.product.advice
	case l.saysActive() != r.first.saysActive():
		// Some encoders leave out a member that is false.
		return errors.New("only some rows say whether they are active: write it in all")
	case kind != r.kind:
		return fmt.Errorf("its owner is a %s, and the first row's a %s, whose IDs can be the same: "+
			"add a column that tells their accounts apart, and give --column account=<its name>", kind, r.kind)
	}
	return nil
}

func (r *reader) parse(cells []string) (row Row, err error) {
	l := r.layout
	for _, c := range []column{colKey, colHash, colAccount, colType, colEnvironment} {
		if text := l.cell(cells, c); l.nested && strings.ContainsAny(text, "[{") && isStructure(text) {
			return row, fmt.Errorf("%[1]s must be one value: "+
				"name the one inside it, as in --column %[1]s=<name>.<inner name>", c)
		}
	}
	row.Key = auth.Key{
		Account: cmp.Or(l.cell(cells, colAccount), r.Account), Name: l.cell(cells, colName),
		Type: parseType(l.cell(cells, colType)), Environment: parseEnvironment(l.cell(cells, colEnvironment)),
	}
	err = cmp.Or(r.identify(&row.Key, cells), notRounded("account", row.Account), r.complete(&row.Key))
	if err != nil {
		return row, err
	}
	row.Scopes, err = parseScopes(l.cell(cells, colScopes))
	if err != nil {
		return row, err
	}
	if err := cmp.Or(l.checkKeyIsEnough(cells), r.readStatus(&row, cells)); err != nil {
		return row, err
	}
	if l.product == &liteLLM && row.Account == liteLLMConsole {
		row.Active = false
	}
	if err := row.Scopes.Validate(); err != nil {
		return row, fmt.Errorf("%w: rename it in the file, and in your API", err)
	}
	return row, row.Validate()
}

// complete gives k what its row does not say.
func (r *reader) complete(k *auth.Key) error {
	k.Type = cmp.Or(k.Type, parseType(r.Type))
	k.Environment = cmp.Or(k.Environment, parseEnvironment(r.Environment))
	if r.layout.product != &anyProduct { // no known product has another kind of key
		k.WithDefaults()
	}
	switch {
	case k.Account == "":
		return errors.New("account is empty: name its column with --column account=<name>, " +
			"or give --account for the rows that have none")
	case k.Type == "":
		return errors.New("nothing says whether this key is secret or publishable: add a type column, or give --type")
	case k.Environment == "":
		return errors.New("nothing says whether this key is live or sandbox: " +
			"add an environment column, or give --environment")
	case k.Environment.Validate() != nil:
		return fmt.Errorf("%w: change it in the file, or give --ignore environment and --environment",
			k.Environment.Validate())
	default:
		return nil
	}
}
