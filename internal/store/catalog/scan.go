package catalog

import (
	"bytes"
	"context"
	"errors"
)

// scanBatch bounds what one call of a long scan reads, and so how long requests wait behind it.
const scanBatch = 2000

// errEnough ends a scan early.
var errEnough = errors.New("enough has been read")

// lastName sorts after every name, since they are UTF-8, in which no byte is 0xff.
const lastName = "\xff"

// eachName gives, a batch at a time, the documents that a table lists after one name and before another.
func (c *Catalog) eachName(ctx context.Context, t Table, after, before string, each func([]Ref) error) error {
	for {
		names, err := c.backend.Names(ctx, t, after, before, scanBatch)
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil || len(names) == 0 {
			return err
		}
		if err := each(refsTo(t, names)); err != nil || len(names) < scanBatch {
			return err
		}
		after = names[len(names)-1]
	}
}

// eachUnder is eachName for the names that are a prefix and more.
func (c *Catalog) eachUnder(ctx context.Context, t Table, prefix string, each func([]Ref) error) error {
	return c.eachName(ctx, t, prefix, prefix+lastName, each)
}

// search gives each of a table's documents, after a name, whose JSON holds a text. The text spares most
// documents from being decoded.
func search[T any](
	ctx context.Context, c *Catalog, t Table, after string, text []byte, each func(Ref, *T) error,
) error {
	err := c.eachName(ctx, t, after, lastName, func(refs []Ref) error {
		values, err := c.backend.Read(ctx, refs...)
		if err != nil {
			return err
		}
		for i, value := range values {
			if value == nil || !bytes.Contains(value, text) {
				continue
			}
			var v T
			if err := decode(refs[i], value, &v); err != nil {
				return err
			}
			if err := each(refs[i], &v); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// inJSON returns text as it is in a document.
func inJSON(text string) []byte { return newDoc(Ref{}, text).Value }
