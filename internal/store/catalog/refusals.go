package catalog

import (
	"context"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
)

var refusalTables = [...]Table{refusal.Known: refusals, refusal.Anonymous: anonymousRefusals}

// refusalRef puts in a name all that a refusal is looked up and trimmed by, so that neither reads a document.
func refusalRef(s refusal.Stored) Ref {
	parts := []string{s.Owner, s.Credential, s.Code, strconv.FormatInt(s.At, 10), s.RequestID}
	return Ref{refusalTables[s.Pool], strings.Join(parts, "\x00")}
}

// parseRefusalName reads a name that refusalRef has made.
func parseRefusalName(pool refusal.Pool, name string) (refusal.Stored, bool) {
	parts := strings.Split(name, "\x00")
	if len(parts) != 5 {
		return refusal.Stored{}, false
	}
	at, _ := strconv.ParseInt(parts[3], 10, 64) // with a bad time, the refusal counts as expired
	group := refusal.Group{Pool: pool, Owner: parts[0], Credential: parts[1], Code: parts[2]}
	return refusal.Stored{Group: group, At: at, RequestID: parts[4]}, true
}

func refusalRefs(which []refusal.Stored) []Ref {
	refs := make([]Ref, len(which))
	for i, s := range which {
		refs[i] = refusalRef(s)
	}
	return refs
}

// SaveRefusals implements refusal.Store.
func (c *Catalog) SaveRefusals(ctx context.Context, records []refusal.Record) error {
	mentions := make([]mention, len(records))
	for i, r := range records {
		stored := refusal.Stored{Group: r.Group(), At: r.Time.UnixMilli(), RequestID: r.RequestID}
		mentions[i] = mention{Doc: newDoc(refusalRef(stored), r), account: r.Account, at: r.Time}
	}
	insert := func(ctx context.Context, docs []Doc) error { return c.backend.Insert(ctx, docs, false) }
	return c.writeUnlessErased(ctx, mentions, insert)
}

// ListRefusals implements refusal.Store.
func (c *Catalog) ListRefusals(ctx context.Context, account string) ([]refusal.Stored, error) {
	pools, prefix := []refusal.Pool{refusal.Known, refusal.Anonymous}, ""
	if account != "" {
		pools, prefix = []refusal.Pool{refusal.Known}, account+"\x00"
	}
	var found []refusal.Stored
	for _, pool := range pools {
		err := c.eachUnder(ctx, refusalTables[pool], prefix, func(refs []Ref) error {
			for _, r := range refs {
				if stored, ok := parseRefusalName(pool, r.Name); ok {
					found = append(found, stored)
				}
			}
			return nil
		})
		if err != nil {
			return found, err
		}
	}
	return found, nil
}

// ReadRefusals implements refusal.Store.
func (c *Catalog) ReadRefusals(ctx context.Context, which []refusal.Stored) ([]refusal.Record, error) {
	return readAll[refusal.Record](ctx, c, refusalRefs(which))
}

// DeleteRefusals implements refusal.Store.
func (c *Catalog) DeleteRefusals(ctx context.Context, which []refusal.Stored) error {
	return c.purge(ctx, refusalRefs(which))
}
