package backup

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
)

// An export is JSON Lines: a header, a line for each Item, and a trailer with the
// SHA-256 of all the lines before it. An export that failed ends with the cause instead.
const (
	formatVersion = 1

	// maxLine has room for the largest response that can be stored, in base64.
	maxLine    = 256 << 20
	blockBatch = 2000
)

// ErrBadExport is the cause of every failure to read an export but for the reader's own.
var ErrBadExport = errors.New("not a whole export")

type header struct {
	Version   int       `json:"tollgate_export"`
	CreatedAt time.Time `json:"created_at"`
}

type line struct {
	Item
	SHA256 string `json:"sha256,omitempty"`
	Error  string `json:"error,omitempty"`
}

// Counts says how much of each kind an export holds.
type Counts struct {
	Accounts   int `json:"accounts"`
	Keys       int `json:"keys"`
	Invoices   int `json:"invoices"`
	Sessions   int `json:"sessions"`
	Ledgers    int `json:"ledgers"`
	Operations int `json:"operations"`
	Blocks     int `json:"blocks"`
	Events     int `json:"events"`
}

// Summary is what is known of an export that has been read to its end.
type Summary struct {
	Counts
	// ID is its digest.
	ID    string
	Items int
	// Sinks holds the name of each sink that it has events for.
	Sinks map[string]bool
}

func (s *Summary) count(item Item) {
	s.Items++
	switch {
	case item.Ledger != nil:
		s.Ledgers++
	case item.Operation != nil:
		s.Operations++
	case item.Block != nil:
		s.Blocks++
	case item.Event != nil:
		s.Events++
		s.Sinks[item.Event.Sink] = true
	case item.Document != nil:
		s.countDocument(item.Document)
	}
}

func (s *Summary) countDocument(d *Document) {
	switch d.Table {
	case "accounts":
		s.Accounts++
	case "keys":
		s.Keys++
	case "invoices", "stripe_invoices":
		s.Invoices++
	case "sessions":
		s.Sessions++
	}
}

// Export writes everything durable in a store to w.
func Export(ctx context.Context, store Store, w io.Writer) error {
	sum := sha256.New()
	lines := json.NewEncoder(io.MultiWriter(w, sum))
	head := header{Version: formatVersion, CreatedAt: time.Now().UTC().Truncate(time.Second)}
	if err := lines.Encode(head); err != nil {
		return err
	}
	emit := func(item Item) error { return lines.Encode(item) }
	err := store.Export(ctx, emit)
	if err == nil {
		err = exportBlocks(ctx, store, emit)
	}
	if err != nil {
		_ = lines.Encode(line{Error: err.Error()}) // unless it is w that failed
		return err
	}
	return lines.Encode(line{SHA256: hex.EncodeToString(sum.Sum(nil))})
}

// exportBlocks may give a target twice, if it is blocked again meanwhile. The later block holds.
func exportBlocks(ctx context.Context, store abuse.Blocks, emit func(Item) error) error {
	var after int64
	for {
		blocks, _, err := store.ReadBlocks(ctx, after, blockBatch)
		if err != nil {
			return err
		}
		for _, b := range blocks {
			after = b.Sequence
			if !b.InForce(time.Now()) {
				continue
			}
			if err := emit(Item{Block: &Block{Target: b.Key(), Until: b.Until}}); err != nil {
				return err
			}
		}
		if len(blocks) < blockBatch {
			return nil
		}
	}
}

// Verify reads an export to its end, and fails unless it is whole.
func Verify(r io.Reader) (Summary, error) {
	summary := Summary{Sinks: make(map[string]bool)}
	var err error
	summary.ID, err = read(r, func(item Item, _ int) error {
		if err := item.validate(); err != nil {
			return fmt.Errorf("%w: line %d is damaged: %w", ErrBadExport, summary.Items+2, err)
		}
		summary.count(item)
		return nil
	})
	return summary, err
}

// read gives each item and its size in bytes, and returns the export's digest.
func read(r io.Reader, each func(Item, int) error) (digest string, err error) {
	lines := bufio.NewScanner(r)
	lines.Buffer(make([]byte, 64<<10), maxLine)
	export := exportReader{sum: sha256.New(), each: each}
	// A failed read still yields the part of a line before it, which is no damage.
	for n := 1; lines.Scan() && lines.Err() == nil; n++ {
		if err := export.readLine(n, lines.Bytes()); err != nil {
			return "", err
		}
		export.sum.Write(lines.Bytes())
		export.sum.Write([]byte{'\n'})
	}
	switch {
	case errors.Is(lines.Err(), bufio.ErrTooLong):
		return "", fmt.Errorf("%w: a line is over %d MiB", ErrBadExport, maxLine>>20)
	case lines.Err() != nil:
		return "", lines.Err()
	case export.digest == "":
		return "", fmt.Errorf("%w: it is cut short", ErrBadExport)
	}
	return export.digest, nil
}

// exportReader takes in the lines of an export.
type exportReader struct {
	each func(Item, int) error
	// sum covers the lines so far. digest is empty until the trailer has been read.
	sum    hash.Hash
	digest string
}

// readLine takes in the line with the number n, which is 1 for the header.
func (r *exportReader) readLine(n int, text []byte) error {
	if n == 1 {
		return checkHeader(text)
	}
	if r.digest != "" {
		if len(bytes.TrimSpace(text)) > 0 {
			return fmt.Errorf("%w: line %d comes after its end", ErrBadExport, n)
		}
		return nil
	}
	var l line
	if err := json.Unmarshal(text, &l); err != nil {
		return fmt.Errorf("%w: line %d is damaged or cut short", ErrBadExport, n)
	}
	if l.Error != "" {
		return fmt.Errorf("%w: the store failed while it was made: %s", ErrBadExport, l.Error)
	}
	if l.SHA256 == "" {
		return r.each(l.Item, len(text))
	}
	r.digest = hex.EncodeToString(r.sum.Sum(nil))
	if r.digest != l.SHA256 {
		return fmt.Errorf("%w: its checksum does not match, so it was changed or damaged", ErrBadExport)
	}
	return nil
}

func checkHeader(text []byte) error {
	var h header
	if json.Unmarshal(text, &h) != nil || h.Version < 1 {
		return fmt.Errorf("%w: it does not start as one does; "+
			"if it is compressed, or a shell has saved it as UTF-16, undo that", ErrBadExport)
	}
	if h.Version > formatVersion {
		return fmt.Errorf("%w: it has format version %d, and this Tollgate reads version %d",
			ErrBadExport, h.Version, formatVersion)
	}
	return nil
}
