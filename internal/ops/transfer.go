package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

type transferStore interface {
	auth.ImportStore
	backup.Store
}

// Stream is an answer in JSON Lines, which is written as it is read from the store.
type Stream func(io.Writer) error

// ExportInput is the input of Export.
type ExportInput struct{}

// Export returns a stream of everything durable.
func (s *Service) Export(ctx context.Context, actor Actor, _ ExportInput) (Stream, error) {
	if err := actor.Require(Operator); err != nil {
		return nil, err
	}
	return func(w io.Writer) error { return backup.Export(longwork.Context(ctx), s.transfers, w) }, nil
}

// Imported is what an export had in it.
type Imported struct {
	// False if the store had taken this export already.
	Written bool `json:"written"`
	backup.Counts
	Warnings []string `json:"warnings"`
}

// ImportInput is the input of Import.
type ImportInput struct {
	Export io.Reader `body:"jsonl"`
}

// Import reads an export into an empty store. It keeps the export in a file until it has seen the export's end.
func (s *Service) Import(ctx context.Context, actor Actor, in ImportInput) (Imported, error) {
	if err := s.beginImport(ctx, actor); err != nil {
		return Imported{}, err
	}
	defer s.endImport()
	spool, err := os.CreateTemp("", "tollgate-import-")
	if err != nil {
		return Imported{}, err
	}
	// Where an open file can be removed, it is removed at once, so that a crash leaves nothing.
	if os.Remove(spool.Name()) != nil {
		defer os.Remove(spool.Name())
	}
	defer spool.Close()

	summary, err := backup.Verify(io.TeeReader(in.Export, spool))
	if errors.Is(err, backup.ErrBadExport) {
		return Imported{}, Invalidf("This is %v. Nothing was imported.", err)
	} else if err != nil {
		return Imported{}, err
	}
	result := Imported{Counts: summary.Counts, Warnings: []string{}}
	for _, sink := range slices.Sorted(maps.Keys(summary.Sinks)) {
		if !slices.Contains(s.Sinks, sink) {
			result.Warnings = append(result.Warnings,
				fmt.Sprintf("its events for the sink %s wait until the config has a sink of that name", sink))
		}
	}
	ctx = longwork.Context(ctx)
	audited := s.audited(ctx, actor, in, change{target: summary.ID, details: summary.Counts})
	result.Written, err = backup.Import(audited, s.transfers, spool, summary, s.reportProgress(summary.Items))
	if errors.Is(err, backup.ErrNotEmpty) || errors.Is(err, backup.ErrUnfinished) {
		return result, refuse(Conflict, "Nothing was imported: %v.", err)
	}
	s.node.Census.Start()
	return result, cmp.Or(unfinishedImport(err), s.node.Blocks.Sync(ctx))
}

// Progress is how far an import has come.
type Progress struct {
	Done  int `json:"done"`
	Total int `json:"total"`
}

// beginImport lets an operator run one import at a time on this node. It waits
// a little, since an import whose client has just left may still be ending.
func (s *Service) beginImport(ctx context.Context, actor Actor) error {
	if err := actor.Require(Operator); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	begin := func(context.Context) bool { return s.node.Memory.importing.CompareAndSwap(nil, new(Progress)) }
	if !background.Retry(ctx, begin) {
		return refuse(Conflict, "Another import is running on this node.")
	}
	return nil
}

func (s *Service) endImport() { s.node.Memory.importing.Store(nil) }

func (s *Service) reportProgress(total int) func(done int) {
	return func(done int) { s.node.Memory.importing.Store(&Progress{Done: done, Total: total}) }
}

func unfinishedImport(err error) error {
	if err != nil {
		return fmt.Errorf("%w; a part may have been imported, and the same import again finishes it", err)
	}
	return nil
}
