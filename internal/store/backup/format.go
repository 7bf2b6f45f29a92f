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
	"io"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
)

// An export is JSON Lines: a header, a line for each Item, and a trailer with the
// SHA-256 of all the lines before it. One that failed ends with the cause instead.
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
	switch d := item.Document; {
	case item.Ledger != nil:
		s.Ledgers++
	case item.KeyUsage != nil:
	case item.Operation != nil:
		s.Operations++
	case item.Block != nil:
		s.Blocks++
	case item.Event != nil:
		s.Events++
		s.Sinks[item.Event.Sink] = true
	case d.Table == "accounts":
		s.Accounts++
	case d.Table == "keys":
		s.Keys++
	case d.Table == "invoices" || d.Table == "stripe_invoices":
		s.Invoices++
	case d.Table == "sessions":
		s.Sessions++
	}
}

// Export writes everything durable in a store to w.
func Export(ctx context.Context, store Store, w io.Writer) error {
	sum := sha256.New()
	lines := json.NewEncoder(io.MultiWriter(w, sum))
	if err := lines.Encode(header{formatVersion, time.Now().UTC().Truncate(time.Second)}); err != nil {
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

// exportBlocks may give a target twice, if it is blocked again meanwhile. The later holds.
func exportBlocks(ctx context.Context, store abuse.Blocks, emit func(Item) error) error {
	for after := int64(0); ; {
		blocks, _, err := store.ReadBlocks(ctx, after, blockBatch)
		if err != nil {
			return err
		}
		for _, b := range blocks {
			if after = b.Sequence; b.InForce(time.Now()) {
				if err := emit(Item{Block: &Block{b.Key(), b.Until}}); err != nil {
					return err
				}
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
	lines, sum := bufio.NewScanner(r), sha256.New()
	lines.Buffer(make([]byte, 64<<10), maxLine)
	// A failed read still yields the part of a line before it, which is no damage.
	for n := 1; err == nil && lines.Scan() && lines.Err() == nil; n++ {
		var l line
		switch text := lines.Bytes(); {
		case n == 1:
			err = checkHeader(text)
		case digest != "" && len(bytes.TrimSpace(text)) == 0:
		case digest != "":
			err = fmt.Errorf("%w: line %d comes after its end", ErrBadExport, n)
		case json.Unmarshal(text, &l) != nil:
			err = fmt.Errorf("%w: line %d is damaged or cut short", ErrBadExport, n)
		case l.Error != "":
			err = fmt.Errorf("%w: the store failed while it was made: %s", ErrBadExport, l.Error)
		case l.SHA256 == "":
			err = each(l.Item, len(text))
		default:
			if digest = hex.EncodeToString(sum.Sum(nil)); digest != l.SHA256 {
				err = fmt.Errorf("%w: its checksum does not match, so it was changed or damaged", ErrBadExport)
			}
		}
		sum.Write(lines.Bytes())
		sum.Write([]byte{'\n'})
	}
	switch {
	case err != nil:
	case errors.Is(lines.Err(), bufio.ErrTooLong):
		err = fmt.Errorf("%w: a line is over %d MiB", ErrBadExport, maxLine>>20)
	case lines.Err() != nil:
		err = lines.Err()
	case digest == "":
		err = fmt.Errorf("%w: it is cut short", ErrBadExport)
	}
	return digest, err
}

func checkHeader(text []byte) error {
	var h header
	if json.Unmarshal(text, &h) != nil || h.Version < 1 {
		return fmt.Errorf("%w: it does not start as one does; if it is compressed, or a shell has saved it as UTF-16, undo that", ErrBadExport)
	}
	if h.Version > formatVersion {
		return fmt.Errorf("%w: it has format version %d, and this Tollgate reads version %d", ErrBadExport, h.Version, formatVersion)
	}
	return nil
}
