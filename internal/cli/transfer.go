package cli

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/keyfile"
	"github.com/caddy-tollgate/tollgate/internal/backup"
)

func numbers(counts ...int) (cells []string) {
	for _, n := range counts {
		cells = append(cells, strconv.Itoa(n))
	}
	return cells
}

var contents = table[backup.Counts]{
	[]string{"ACCOUNTS", "KEYS", "INVOICES", "SESSIONS", "LEDGERS", "OPERATIONS", "BLOCKS", "EVENTS"},
	func(c backup.Counts) []string {
		return numbers(c.Accounts, c.Keys, c.Invoices, c.Sessions, c.Ledgers, c.Operations, c.Blocks, c.Events)
	},
}

var keyImports = table[adminapi.KeysImported]{
	[]string{"ADDED", "REVOKED", "UNCHANGED", "DRY RUN"},
	func(k adminapi.KeysImported) []string {
		return append(numbers(k.Added, k.Revoked, k.Unchanged), formatBool(k.DryRun))
	},
}

func (c *client) exportCommand() *cobra.Command {
	return command("export [file]", "Writes everything durable to a file, or to standard output", "export backup.jsonl",
		func(cmd *cobra.Command, args []string) error {
			if fileArg(args) == "-" {
				_, err := c.export(cmd.OutOrStdout())
				return err
			}
			var counts backup.Counts
			err := replaceFile(args[0], func(w io.Writer) (err error) {
				counts, err = c.export(w)
				return err
			})
			if err != nil {
				return err
			}
			return contents.printValue(cmd, c, counts)
		})
}

// export fails unless what it has written is whole.
func (c *client) export(w io.Writer) (backup.Counts, error) {
	resp, err := c.send(http.MethodGet, route("export"), nil)
	if err != nil {
		return backup.Counts{}, explain(err)
	}
	defer resp.Body.Close()
	summary, err := backup.Verify(io.TeeReader(resp.Body, w))
	if err != nil {
		return backup.Counts{}, fmt.Errorf("the export failed: %w", err)
	}
	return summary.Counts, nil
}

// replaceFile writes a file that only its owner can read. An earlier one of that name
// stays until the new one is whole, and on disk.
func replaceFile(name string, write func(io.Writer) error) error {
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a file: leave the name out to write to standard output", name)
	}
	f, err := os.CreateTemp(filepath.Dir(name), filepath.Base(name)+".*.part")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := cmp.Or(write(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), name)
}

func (c *client) importCommand() *cobra.Command {
	return command("import [file]", "Reads an export, from a file or standard input, into an empty store", "import backup.jsonl",
		func(cmd *cobra.Command, args []string) error {
			in, err := openInput(cmd, fileArg(args))
			if err != nil {
				return err
			}
			defer in.Close()
			answer, err := c.upload(cmd, route("import"), in)
			var imported adminapi.Imported
			if err := cmp.Or(err, json.Unmarshal(answer, &imported)); err != nil {
				return err
			}
			if !imported.Written {
				imported.Warnings = append(imported.Warnings, "the store has taken this export before, so nothing was changed")
			}
			warn(cmd, imported.Warnings...)
			return contents.printOne(cmd, c, answer)
		})
}

func (c *client) importKeysCommand() *cobra.Command {
	var defaults keyfile.Defaults
	var dryRun bool
	cmd := command("import [file]", "Brings in keys from CSV, TSV, JSON or JSON Lines, in a file or on standard input",
		"keys import keys.csv --dry-run", func(cmd *cobra.Command, args []string) error {
			answer, err := c.importKeys(cmd, fileArg(args), defaults, dryRun)
			var imported adminapi.KeysImported
			if err := cmp.Or(err, json.Unmarshal(answer, &imported)); err != nil {
				return err
			}
			if imported.Differing > 0 {
				warn(cmd, fmt.Sprintf(`keys that keep other scopes or another expiry than their rows have: %d; "keys update" changes one`, imported.Differing))
			}
			return keyImports.printOne(cmd, c, answer)
		})
	cmd.Long = cmd.Short + `.

The columns are key or key_hash (SHA-256 in hexadecimal), account or app_id, and
optionally name, type, environment, scopes, active or is_active, and expires_at.
One bad row imports nothing. A key that is there already is not changed, but is
revoked if its row is not active.`
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "Check every row, against the store too, and change nothing")
	cmd.Flags().StringVar(&defaults.Type, "type", "", "secret or publishable, for a row that does not say")
	cmd.Flags().StringVar(&defaults.Environment, "environment", "", "live or sandbox, for a row that does not say")
	return cmd
}

// importKeys sends a file's keys as it reads them. At a bad row it breaks the request
// off, and Caddy writes nothing until it has seen the end of one.
func (c *client) importKeys(cmd *cobra.Command, file string, defaults keyfile.Defaults, dryRun bool) ([]byte, error) {
	text, err := readText(cmd, file)
	if err != nil {
		return nil, err
	}
	body, rows := io.Pipe()
	read := make(chan error, 1)
	go func() {
		err := writeKeyRows(cmd, rows, text, defaults)
		read <- err
		rows.CloseWithError(err)
	}()
	answer, err := c.upload(cmd, route("keys", "import")+"?dry_run="+strconv.FormatBool(dryRun), body)
	body.Close()
	if bad := <-read; bad != nil && !errors.Is(bad, io.ErrClosedPipe) {
		return nil, fmt.Errorf("%s; nothing was imported", printable(strings.ReplaceAll(bad.Error(), "\n", "; ")))
	}
	return answer, err
}

// writeKeyRows writes a file's keys as the admin API takes them, with only their hashes.
func writeKeyRows(cmd *cobra.Command, w io.Writer, text string, defaults keyfile.Defaults) error {
	body := bufio.NewWriterSize(w, 64<<10)
	rows, lines, count, meter := json.NewEncoder(body), strings.Count(text, "\n"), 0, newMeter(cmd, "Reading")
	scopeless := 0
	ignored, err := keyfile.Read(text, defaults, func(row keyfile.Row) error {
		if count++; count > adminapi.MaxKeyRows {
			return errors.New("one import takes up to " + strconv.Itoa(adminapi.MaxKeyRows) + " keys: split the file")
		}
		meter.show(row.Line, max(lines, row.Line))
		sent := adminapi.KeyRow{
			KeyHash: row.Hash, Account: row.Account, Name: row.Name, Type: row.Type, Environment: row.Environment,
			Scopes: row.Scopes, Active: &row.Active, Line: row.Line,
		}
		if row.Scopes == nil && row.Active && row.Type == auth.Secret {
			scopeless++
		}
		if !row.ExpiresAt.IsZero() {
			sent.ExpiresAt = &row.ExpiresAt
		}
		return rows.Encode(sent)
	})
	meter.clear()
	if len(ignored) > 0 {
		warn(cmd, "these columns are ignored: "+strings.Join(ignored, ", "))
	}
	if scopeless > 0 && err == nil {
		warn(cmd, fmt.Sprintf("secret keys that name no scopes, and get default_scopes, or else all: %d", scopeless))
	}
	return cmp.Or(err, body.Flush())
}
