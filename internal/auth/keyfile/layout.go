package keyfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// column is something that a row can say of its key.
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
	colInactive
	colExpiresAt
	// colOwnerKind is for a product in which an account's ID is unique only within a kind.
	colOwnerKind
	columnCount
)

// columnNames are the names that --column takes.
var columnNames = []string{
	"key", "key_hash", "account", "name", "type", "environment", "scopes", "active", "inactive", "expires_at",
}

func (c column) String() string { return columnNames[c] }

// ownColumns come before any product's names. The names for a status are in status.go.
var ownColumns = map[string]column{
	"key": colKey, "keyhash": colHash, "account": colAccount, "appid": colAccount, "name": colName, "type": colType,
	"environment": colEnvironment, "scopes": colScopes,
}

var separators = strings.NewReplacer(" ", "", "_", "", "-", "")

// fold takes a name in any case, and with any separator between its words.
func fold(name string) string { return separators.Replace(strings.ToLower(strings.TrimSpace(name))) }

func (r *reader) chooseColumns() error {
	for _, pair := range r.Columns {
		ours, theirs, _ := strings.Cut(pair, "=")
		c := slices.IndexFunc(columnNames, func(name string) bool { return fold(name) == fold(ours) })
		switch {
		case c < 0 || fold(theirs) == "":
			return fmt.Errorf("--column %s: write <ours>=<theirs>, where ours is one of %s",
				pair, strings.Join(columnNames, ", "))
		case r.chosen[c] != "":
			return fmt.Errorf("--column %s is given twice", ours)
		}
		r.chosen[c] = theirs
	}
	return nil
}

// layout says what the cells under some names are.
type layout struct {
	names, folded []string
	product       *product
	// nested says that a cell can be a JSON object or array.
	nested bool
	// places lists, for each column, the cells of which the first that is not empty counts.
	places [columnCount][]int
	// taken marks the cells that are read, or that the operator has said to ignore.
	taken    []bool
	statuses []status
}

func (l *layout) cell(cells []string, c column) string {
	for _, i := range l.places[c] {
		if cells[i] != "" {
			return cells[i]
		}
	}
	return ""
}

func (l *layout) has(c column) bool { return len(l.places[c]) > 0 }
func (l *layout) hasKey() bool      { return l.has(colKey) || l.has(colHash) }

func (l *layout) put(c column, i int) {
	l.places[c] = append(l.places[c], i)
	l.taken[i] = true
}

// useLayoutOf makes r.layout the layout of a row with these names.
func (r *reader) useLayoutOf(names []string) (err error) {
	if r.layout != nil && slices.Equal(r.layout.names, names) {
		return nil
	}
	r.layout, err = r.layoutOf(names)
	if err != nil {
		return err
	}
	for c := range columnCount {
		r.found[c] = r.found[c] || r.layout.has(c)
	}
	if err := r.checkChosen(); err != nil && !r.layout.nested { // a row of JSON can leave out what is empty
		return err
	}
	for i, name := range names {
		isInner := strings.Contains(name, ".")
		if !r.layout.taken[i] && (!r.layout.nested || !isInner && !r.layout.readsInside(i)) {
			r.ignore(name)
		}
	}
	return nil
}

// checkChosen fails for a --column that no row so far has had, which is likely misspelt.
func (r *reader) checkChosen() error {
	for c, name := range r.chosen {
		if name != "" && !r.found[c] {
			return fmt.Errorf("--column %s=%s: the file has no such column", column(c), name)
		}
	}
	return nil
}

// readsInside reports whether a cell is an object of which a member is read.
func (l *layout) readsInside(i int) bool {
	for j, name := range l.folded {
		if l.taken[j] && strings.HasPrefix(name, l.folded[i]+".") {
			return true
		}
	}
	return false
}

// layoutOf goes by the operator's word first, then by our own names, and then by the product's.
func (r *reader) layoutOf(names []string) (*layout, error) {
	l := &layout{names: slices.Clone(names), nested: r.json != "", taken: make([]bool, len(names))}
	for i, name := range names {
		l.folded = append(l.folded, fold(name))
		l.taken[i] = slices.ContainsFunc(r.Ignore, func(ignored string) bool {
			return covers(fold(ignored), l.folded[i])
		})
	}
	l.product = productOf(l.folded)
	if l.product == &anyProduct && r.first != nil {
		l.product = r.first.product
	}
	ignored := slices.Clone(l.taken)
	for c, name := range r.chosen {
		if i := slices.Index(l.folded, fold(name)); name != "" && i >= 0 {
			l.put(column(c), i)
		}
	}
	err := r.placeOwnColumns(l)
	r.placeProductColumns(l, ignored)
	l.findStatuses()
	return l, cmp.Or(err, l.checkForSalt())
}

// covers reports whether a name is another, or is nested in it.
func covers(outer, name string) bool { return name == outer || strings.HasPrefix(name, outer+".") }

func (r *reader) placeOwnColumns(l *layout) error {
	for i, name := range l.folded {
		switch c, ours := ownColumns[name]; {
		case !ours || r.chosen[c] != "":
		case l.taken[i] && c != colName:
		case l.has(c):
			return fmt.Errorf("%q repeats an earlier column: keep one", l.names[i])
		case !slices.ContainsFunc(r.Ignore, func(ignored string) bool { return fold(ignored) == name }):
			l.put(c, i)
		}
	}
	return nil
}

func (r *reader) placeProductColumns(l *layout, ignored []bool) {
	keyIsKnown := l.has(colKey) || l.has(colHash) && l.product != &tyk || r.chosen[colKey]+r.chosen[colHash] != ""
	accountIsKnown := l.has(colAccount)
	for c := range columnCount {
		if l.has(c) || r.chosen[c] != "" || c <= colHash && keyIsKnown || c == colOwnerKind && accountIsKnown {
			continue
		}
		for _, name := range l.product.columns[c] {
			if i := slices.Index(l.folded, name); i >= 0 && !ignored[i] && !l.readsInside(i) {
				l.put(c, i)
			}
		}
	}
}

func (l *layout) checkForSalt() error {
	for i, name := range l.folded {
		if !l.taken[i] && !l.has(colKey) && strings.HasSuffix(name, "salt") {
			return fmt.Errorf("the column %[1]q says that the hashes are salted, "+
				"and such a hash can never be checked: "+
				"export the keys themselves, or if they are not salted, give --ignore %[1]q", l.names[i])
		}
	}
	return nil
}

// checkKeyIsEnough refuses a login whose key is only its name, or one of two things that it must show.
func (l *layout) checkKeyIsEnough(cells []string) error {
	for _, name := range l.product.secondFactors {
		if i := slices.Index(l.folded, name); i >= 0 && cells[i] != "" && cells[i] != "false" {
			return fmt.Errorf("it has %s, so its key alone did not let it in, and must not now: "+
				"take this row out, and give its customer a new key", l.names[i])
		}
	}
	return nil
}
