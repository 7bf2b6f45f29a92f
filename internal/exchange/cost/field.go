package cost

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// maxFieldDepth bounds the parts of a Field's path.
const maxFieldDepth = 16

// costField is the only value that a Field's scanner reports.
const costField field = 1

// Field is where in its JSON a response has its cost.
type Field struct{ root pathNode }

// NewField takes names, or indexes of arrays, with dots between them.
func NewField(path string) (*Field, error) {
	parts := strings.Split(path, ".")
	isTooLong := len(parts) > maxFieldDepth || len(path) > maxToken/2
	isJSONPath := parts[0] == "$" || strings.ContainsAny(path, "[]")
	if slices.Contains(parts, "") || isTooLong || isJSONPath {
		return nil, fmt.Errorf("%q is not a path such as meta.rows or results.0.cost, of up to %d parts and %d bytes",
			path, maxFieldDepth, maxToken/2)
	}
	f := new(Field)
	f.root.add(path, costField)
	return f, nil
}

// Reader returns the reader for a request, for which so much is held.
func (f *Field) Reader(held int64) *Reader {
	return &Reader{Held: held, counter: &fieldCounter{held: held}, scanner: scanner{root: &f.root}}
}

type fieldCounter struct {
	held, last int64
	seen       bool
}

func (c *fieldCounter) note(f field, value []byte) {
	if f == documentStart {
		return
	}
	if n, ok := parseAmount(value, ledger.MaxCost); ok {
		c.last = n
		c.seen = true
	}
}

// result takes the last number of a response that was cut short only for the least that it has cost.
func (c *fieldCounter) result(e Ending, _ int64) Result {
	if c.seen && e == Whole {
		return Result{Cost: c.last}
	}
	return Result{Cost: max(c.held, c.last), Missing: e.reason()}
}
