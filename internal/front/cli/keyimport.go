package cli

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/keyfile"
	"github.com/caddy-tollgate/tollgate/internal/front/inert"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var keyImports = table[ops.KeysImported]{
	[]string{"ADDED", "REVOKED", "UNCHANGED", "DRY RUN"},
	func(k ops.KeysImported) []string {
		return append(numbers(k.Added, k.Revoked, k.Unchanged), formatBool(k.DryRun))
	},
}

func (c *client) importKeysCommand() *cobra.Command {
	var options keyfile.Options
	var dryRun bool
	cmd := command("import [file]", "Brings in keys from a file, or from standard input",
		"keys import keys.csv --dry-run", func(cmd *cobra.Command, args []string) error {
			imported, err := c.importKeys(cmd, fileArg(args), options, dryRun)
			if err != nil {
				return err
			}
			tellCount(cmd, warn, imported.value.Differing,
				`keys that keep other scopes or another expiry than their rows have: %d; "keys update" changes one`)
			tellCount(cmd, note, imported.value.NewAccounts, "accounts that are new, and that this import creates: %d")
			return keyImports.printOne(cmd, c, imported)
		})
	cmd.Long = cmd.Short + `.

The file is CSV, TSV, JSON or JSON Lines. Exports of API Gateway, Kong, LiteLLM,
Unkey, Tyk and Sanctum are read as they are. In any other, the columns are key or
key_hash (SHA-256, in hexadecimal or base64), account, and optionally name, type,
environment, scopes, active, inactive and expires_at.

One bad row imports nothing. A key that is there already is not changed, but is
revoked if its row is not active.`
	flags := cmd.Flags()
	flags.BoolVar(&dryRun, "dry-run", false, "Check every row, against the store too, and change nothing")
	flags.StringVar(&options.Account, "account", "", "The account of a row that names none")
	flags.StringVar(&options.Type, "type", "", "secret or publishable, for a row that does not say")
	flags.StringVar(&options.Environment, "environment", "", "live or sandbox, for a row that does not say")
	flags.StringArrayVar(&options.Columns, "column", nil,
		"Read one of our columns from one of the file's, as in `ours=theirs`, with dots for a nested field")
	flags.StringSliceVar(&options.Ignore, "ignore", nil,
		"The `columns` that are not to be read, whatever they look like")
	flags.StringSliceVar(&options.ActiveWhen, "active-when", nil,
		"The only `values` of a status column that make a key active")
	return cmd
}

// importKeys sends a file's keys as it reads them. At a bad row it breaks the request
// off, and Caddy writes nothing until it has seen the request's end.
func (c *client) importKeys(
	cmd *cobra.Command, file string, options keyfile.Options, dryRun bool,
) (answer reply[ops.KeysImported], err error) {
	text, err := readText(cmd, file)
	if err != nil {
		return answer, err
	}
	body, rows := io.Pipe()
	read := make(chan error, 1)
	go func() {
		err := writeKeyRows(cmd, rows, text, options)
		read <- err
		rows.CloseWithError(err)
	}()
	answer, err = upload[ops.KeysImported](cmd, c, ops.ImportKeysInput{DryRun: dryRun, Rows: body})
	body.Close()
	if bad := <-read; bad != nil && !errors.Is(bad, io.ErrClosedPipe) {
		return answer, fmt.Errorf("%s; nothing was imported", inert.Text(strings.ReplaceAll(bad.Error(), "\n", "; ")))
	}
	return answer, err
}

// writeKeyRows writes a file's keys as the admin API takes them, with only their hashes.
func writeKeyRows(cmd *cobra.Command, w io.Writer, text string, options keyfile.Options) error {
	body := bufio.NewWriterSize(w, 64<<10)
	rows, progress := json.NewEncoder(body), newProgressLine(cmd, "Reading")
	lines, now := strings.Count(text, "\n"), time.Now()
	var count, scopeless, unusable int
	report, err := keyfile.Read(text, options, func(row keyfile.Row) error {
		count++
		if count > ops.MaxKeyRows {
			return errors.New("one import takes up to " + strconv.Itoa(ops.MaxKeyRows) + " keys: split the file")
		}
		progress.show(row.Line, max(lines, row.Line))
		sent := ops.KeyRow{
			KeyHash: row.Hash, Account: row.Account, Name: row.Name, Type: row.Type, Environment: row.Environment,
			Scopes: row.Scopes, Active: &row.Active, Line: row.Line,
		}
		if !row.Active || row.Expired(now) {
			unusable++
		} else if row.Scopes == nil && row.Type == auth.Secret {
			scopeless++
		}
		if !row.ExpiresAt.IsZero() {
			sent.ExpiresAt = &row.ExpiresAt
		}
		return rows.Encode(sent)
	})
	progress.clear()
	if len(report.Ignored) > 0 {
		warn(cmd, "these columns are ignored: "+strings.Join(report.Ignored, ", "))
	}
	if err == nil {
		reportOnKeys(cmd, report, scopeless, unusable)
	}
	return cmp.Or(err, body.Flush())
}

// reportOnKeys tells of each way in which an imported key could be refused, or allowed too much.
func reportOnKeys(cmd *cobra.Command, report keyfile.Report, scopeless, unusable int) {
	tellCount(cmd, warn, report.LikeHashes, "keys that look like hashes, and are taken for keys: %[1]d; "+
		"if they are hashes, their owners get 401, so import with --column key_hash=%[2]s, "+
		"and revoke what was added without it; if they are keys, --column key=%[2]s says so", report.KeyColumn)
	tellCount(cmd, warn, report.SharedNames, "keys that have an earlier key's name, and so share its account: %d; "+
		"if they are different customers', name a column that tells them apart, as in --column account=id")
	tellCount(cmd, warn, scopeless, "secret keys that name no scopes, and get default_scopes, or else all: %d")
	tellCount(cmd, note, unusable, "keys that are disabled or expired, and get 401: %d")
	if report.Advice != "" {
		note(cmd, report.Advice)
	}
}
