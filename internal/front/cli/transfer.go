package cli

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

var contents = table[backup.Counts]{
	[]string{"ACCOUNTS", "KEYS", "INVOICES", "SESSIONS", "LEDGERS", "OPERATIONS", "BLOCKS", "EVENTS"},
	func(c backup.Counts) []string {
		return numbers(c.Accounts, c.Keys, c.Invoices, c.Sessions, c.Ledgers, c.Operations, c.Blocks, c.Events)
	},
}

func (c *client) exportCommand() *cobra.Command {
	return command("export [file]", "Writes everything durable to a file, or to standard output",
		"export backup.jsonl", func(cmd *cobra.Command, args []string) error {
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
	body, err := c.open(ops.ExportInput{}, "")
	if err != nil {
		return backup.Counts{}, err
	}
	defer body.Close()
	summary, err := backup.Verify(io.TeeReader(body, w))
	if err != nil {
		return backup.Counts{}, fmt.Errorf("the export failed: %w", err)
	}
	return summary.Counts, nil
}

// replaceFile writes a file that only its owner can read. An earlier file of that name
// stays until the new file is whole, and on disk.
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
	return command("import [file]", "Reads an export, from a file or standard input, into an empty store",
		"import backup.jsonl", func(cmd *cobra.Command, args []string) error {
			in, err := openInput(cmd, fileArg(args))
			if err != nil {
				return err
			}
			defer in.Close()
			imported, err := upload[ops.Imported](cmd, c, ops.ImportInput{Export: in})
			if err != nil {
				return err
			}
			warnOfEach(cmd, imported.value.Warnings)
			if !imported.value.Written {
				warn(cmd, "the store has taken this export before, so nothing was changed")
			}
			return contents.printOne(cmd, c, reply[backup.Counts]{imported.value.Counts, imported.json})
		})
}
