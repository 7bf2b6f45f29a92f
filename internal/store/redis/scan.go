package redis

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

// scanCount is how much one call of a scan reads.
const scanCount = 1000

// sparseScanCount is scanCount for a scan that passes over nearly all that it reads, which takes Redis less time.
const sparseScanCount = 4000

// maxScans bounds how often a scan starts, when Redis may have been replaced in the middle of it.
const maxScans = 3

// A scan starts at the cursor "0", and Redis gives that cursor again at the end.
const firstCursor, lastCursor = "0", "0"

// foundKey is a key that a scan has found: its shard, and its name after the kind that was scanned for.
type foundKey struct {
	shard shard.Shard
	name  string
}

// isAuxiliary reports whether the key only goes with another, as a ledger's counts go with the ledger.
func (k foundKey) isAuxiliary() bool { return strings.Contains(k.name, ":") }

// scanPage reads the reply of SCAN, HSCAN or SSCAN.
func (c *call) scanPage() (cursor string, items []string, err error) {
	lists := c.lists()
	if len(lists) != 2 {
		return "", nil, c.unexpected()
	}
	return c.texts()[0], lists[1], nil
}

// scan gives, a batch at a time, the keys whose names start with kind. A key may come twice.
func (s *Store) scan(ctx context.Context, kind string, each func([]foundKey) error) error {
	for _, sh := range s.link.primaries() {
		if err := s.scanServer(ctx, sh, s.opts.Prefix+":{??}:"+kind+"*", kind, scanCount, each); err != nil {
			return err
		}
	}
	return nil
}

// scanServer is scan for the keys that match a pattern, on the primary of a shard.
func (s *Store) scanServer(
	ctx context.Context, sh shard.Shard, pattern, kind string, count int, each func([]foundKey) error,
) error {
	cursor := firstCursor
	for {
		c := command(sh, "scan", cursor, "match", pattern, "count", count)
		if err := errors.Join(s.link.do(ctx, c), ctx.Err()); err != nil {
			return err
		}
		next, keys, err := c.scanPage()
		if err != nil {
			return err
		}
		found := make([]foundKey, len(keys))
		for i, key := range keys {
			found[i] = s.parseKey(key, kind)
		}
		if err := each(found); err != nil {
			return err
		}
		if next == lastCursor {
			return nil
		}
		cursor = next
	}
}

// parseKey takes apart a key that has matched "<prefix>:{??}:<kind>*".
func (s *Store) parseKey(key, kind string) foundKey {
	tag, rest, _ := strings.Cut(strings.TrimPrefix(key, s.opts.Prefix+":{"), "}:")
	number, _ := strconv.ParseUint(tag, 16, 8)
	return foundKey{shard: shard.Shard(number), name: strings.TrimPrefix(rest, kind)}
}

// readHash returns the fields of a hash whose names match a pattern. It reads a part at a time.
func (s *Store) readHash(ctx context.Context, sh shard.Shard, key, pattern string) (map[string]string, error) {
	fields := make(map[string]string)
	cursor, starts := firstCursor, 1
	for {
		c := command(sh, "hscan", key, cursor, "match", pattern, "count", scanCount)
		if err := errors.Join(s.link.do(ctx, c), ctx.Err()); err != nil {
			return nil, err
		}
		next, pairs, err := c.scanPage()
		if err != nil {
			return nil, err
		}
		maps.Copy(fields, fieldsOf(pairs))

		// Another process may have answered, and a cursor means nothing to that process.
		mustRestart := c.interrupted && cursor != firstCursor
		switch {
		case mustRestart && starts == maxScans:
			return nil, errMoved
		case mustRestart:
			cursor = firstCursor
			starts++
		case next == lastCursor:
			return fields, nil
		default:
			cursor = next
		}
	}
}

// fieldsOf reads names and values that come in turn.
func fieldsOf(pairs []string) map[string]string {
	fields := make(map[string]string, len(pairs)/2)
	for pair := range slices.Chunk(pairs, 2) {
		fields[pair[0]] = pair[1]
	}
	return fields
}

var errMoved = errors.New(
	"a primary restarted or failed over, or a slot moved, so keys may have been missed: try again")

// repeatIfMoved repeats a scan until no primary has been replaced in its course.
func (s *Store) repeatIfMoved(ctx context.Context, scan func() error) error {
	for range maxScans {
		before := s.layout(ctx)
		if err := scan(); err != nil || s.layout(ctx) == before {
			return err
		}
	}
	return errMoved
}

// hasMoved reports whether a scan that began under a layout may have missed keys.
func (s *Store) hasMoved(ctx context.Context, before string) bool {
	after := s.layout(ctx)
	return after != before || strings.Contains(after, "[")
}

// layout describes each primary's process and its slots, so that a scan can tell whether either has changed.
func (s *Store) layout(ctx context.Context) string {
	var primaries []string
	for _, sh := range s.link.primaries() {
		primaries = append(primaries, s.processOf(ctx, sh)+" "+s.slotsOf(ctx, sh))
	}
	slices.Sort(primaries)
	return strings.Join(primaries, "\n")
}

// processOf identifies the process of a shard's primary. A primary that refuses INFO is taken for a
// new process after each outage.
func (s *Store) processOf(ctx context.Context, sh shard.Shard) string {
	info := command(sh, "info", "server")
	if err := s.link.do(ctx, info); err == nil {
		_, rest, _ := strings.Cut(info.text(), "run_id:")
		runID, _, _ := strings.Cut(rest, "\r\n")
		return runID
	}
	if work := longwork.Of(ctx); work != nil {
		return strconv.FormatInt(work.Outages.Load(), 10)
	}
	return ""
}

// slotsOf returns the Cluster slots of a shard's primary, if it tells. A slot that is moving is in square brackets.
func (s *Store) slotsOf(ctx context.Context, sh shard.Shard) string {
	if s.opts.Mode != Cluster {
		return ""
	}
	nodes := command(sh, "cluster", "nodes")
	if err := s.link.do(ctx, nodes); err != nil {
		return ""
	}
	_, rest, _ := strings.Cut(nodes.text(), "myself")
	ownLine, _, _ := strings.Cut(rest, "\n")
	_, slots, _ := strings.Cut(ownLine, "connected")
	return slots
}
