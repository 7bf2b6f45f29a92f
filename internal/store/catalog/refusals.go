package catalog

import (
	"context"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
)

var refusalTables = [...]Table{refusal.Known: refusals, refusal.Anonymous: anonymousRefusals}

// A refusal's name has all that it is looked up and trimmed by, so that neither reads a document.
func refusalRef(s refusal.Stored) Ref {
	return Ref{refusalTables[s.Pool], strings.Join([]string{s.Owner, s.Credential, s.Code, strconv.FormatInt(s.At, 10), s.RequestID}, "\x00")}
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
		mentions[i] = mention{newDoc(refusalRef(refusal.Stored{Group: r.Group(), At: r.Time.UnixMilli(), RequestID: r.RequestID}), r), r.Account, r.Time}
	}
	return c.writeUnlessErased(ctx, mentions, func(ctx context.Context, docs []Doc) error { return c.backend.Insert(ctx, docs, false) })
}

// ListRefusals implements refusal.Store.
func (c *Catalog) ListRefusals(ctx context.Context, account string) (found []refusal.Stored, err error) {
	list := func(pool refusal.Pool, prefix string) error {
		return c.eachUnder(ctx, refusalTables[pool], prefix, func(refs []Ref) error {
			for _, r := range refs {
				if parts := strings.Split(r.Name, "\x00"); len(parts) == 5 {
					at, _ := strconv.ParseInt(parts[3], 10, 64) // or else it has expired
					found = append(found, refusal.Stored{Group: refusal.Group{Pool: pool, Owner: parts[0], Credential: parts[1], Code: parts[2]}, At: at, RequestID: parts[4]})
				}
			}
			return nil
		})
	}
	if account != "" {
		err = list(refusal.Known, account+"\x00")
	} else if err = list(refusal.Known, ""); err == nil {
		err = list(refusal.Anonymous, "")
	}
	return found, err
}

// ReadRefusals implements refusal.Store.
func (c *Catalog) ReadRefusals(ctx context.Context, which []refusal.Stored) ([]refusal.Record, error) {
	return readAll[refusal.Record](ctx, c, refusalRefs(which))
}

// DeleteRefusals implements refusal.Store.
func (c *Catalog) DeleteRefusals(ctx context.Context, which []refusal.Stored) error {
	return c.purge(ctx, refusalRefs(which))
}
