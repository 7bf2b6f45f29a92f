package api

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

const (
	maxExportSize = 256 << 30
	// maxStall bounds a pause in a long body, whose whole time is not bounded.
	maxStall = time.Minute
)

// Progress is how far an import has come.
type Progress struct {
	Done  int `json:"done"`
	Total int `json:"total"`
}

// importing is set while this process runs an import, of which it takes one at a time.
var importing atomic.Pointer[Progress]

// beginImport waits a little, since one whose client has just left may still be ending.
func beginImport(ctx context.Context) (end func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if !background.Retry(ctx, func(context.Context) bool { return importing.CompareAndSwap(nil, new(Progress)) }) {
		return nil, conflict("Another import is running on this node.")
	}
	return func() { importing.Store(nil) }, nil
}

func reportProgress(total int) func(done int) {
	return func(done int) { importing.Store(&Progress{done, total}) }
}

// steadyBody replaces the server's deadline for a whole request with one for each read.
type steadyBody struct {
	io.ReadCloser
	conn *http.ResponseController
}

func (b steadyBody) Read(p []byte) (int, error) {
	_ = b.conn.SetReadDeadline(time.Now().Add(maxStall)) // or else the server's stands
	n, err := b.ReadCloser.Read(p)
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return n, problem.TooLarge(tooLarge.Limit)
	} else if err != nil && !errors.Is(err, io.EOF) {
		return n, invalid("the body did not arrive whole, and nothing was imported")
	} else if err != nil {
		_ = b.conn.SetReadDeadline(time.Time{})
	}
	return n, err
}

// steadyWriter does the same for a response.
type steadyWriter struct {
	w       http.ResponseWriter
	started bool
}

func (s *steadyWriter) Write(p []byte) (int, error) {
	s.started = true
	_ = http.NewResponseController(s.w).SetWriteDeadline(time.Now().Add(maxStall))
	return s.w.Write(p)
}

// Stream is an answer in JSON Lines, which is written as it is read.
type Stream func(io.Writer) error

func (stream Stream) serve(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/jsonl")
	client := &steadyWriter{w: w}
	buffered := bufio.NewWriterSize(client, 64<<10)
	err := stream(buffered)
	if err != nil && !client.started {
		refuse(w, err)
		return
	}
	conn := http.NewResponseController(w)
	if errors.Join(err, buffered.Flush(), conn.Flush()) != nil {
		panic(http.ErrAbortHandler) // so that no client takes a part for the whole
	}
	_ = conn.SetWriteDeadline(time.Time{})
}

func (api *API) export(r *http.Request) (Stream, error) {
	return func(w io.Writer) error { return backup.Export(r.Context(), api.Store, w) }, nil
}

// Imported is the answer to the import of an export.
type Imported struct {
	// Written is false if the store had taken this export already.
	Written bool `json:"written"`
	backup.Counts
	Warnings []string `json:"warnings"`
}

// importAll keeps the export in a file until it has seen the end of it.
func (api *API) importAll(r *http.Request) (answer Imported, err error) {
	end, err := beginImport(r.Context())
	if err != nil {
		return answer, err
	}
	defer end()
	spool, err := os.CreateTemp("", "tollgate-import-")
	if err != nil {
		return answer, err
	}
	// Where an open file can be removed, it is at once, so that a crash leaves nothing.
	if os.Remove(spool.Name()) != nil {
		defer os.Remove(spool.Name())
	}
	defer spool.Close()

	summary, err := backup.Verify(io.TeeReader(r.Body, spool))
	if errors.Is(err, backup.ErrBadExport) {
		return answer, invalid("This is %v. Nothing was imported.", err)
	} else if err != nil {
		return answer, err
	}
	answer = Imported{Counts: summary.Counts, Warnings: []string{}}
	for _, sink := range slices.Sorted(maps.Keys(summary.Sinks)) {
		if !slices.Contains(api.Sinks, sink) {
			answer.Warnings = append(answer.Warnings, fmt.Sprintf("its events for the sink %s wait until the config has a sink of that name", sink))
		}
	}
	answer.Written, err = backup.Import(api.audited(r, "", summary.ID, summary.Counts), api.Store, spool, summary, reportProgress(summary.Items))
	if errors.Is(err, backup.ErrNotEmpty) || errors.Is(err, backup.ErrUnfinished) {
		return answer, conflict("Nothing was imported: %v.", err)
	}
	api.Census.Start()
	return answer, cmp.Or(unfinished(err), api.Blocks.Sync(r.Context()))
}

func unfinished(err error) error {
	if err != nil {
		return fmt.Errorf("%w; a part may have been imported, and the same import again finishes it", err)
	}
	return nil
}
