package cli

import (
	"encoding/csv"
	"errors"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/inert"
)

// withCSV lets a command print its table as CSV.
func (c *client) withCSV(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&c.asCSV, "csv", false, "Print CSV, not a table")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if c.asCSV && c.asJSON {
			return errors.New("give --csv or --json, not both")
		}
		return nil
	}
	return cmd
}

// printCSV prints a table's lines. With heading, the first line has the columns,
// which are named as JSON's fields are.
func printCSV(out io.Writer, heading bool, lines [][]string) error {
	rows := make([][]string, len(lines))
	for i, line := range lines {
		for _, text := range line {
			if heading && i == 0 {
				text = strings.ToLower(strings.ReplaceAll(text, " ", "_"))
			}
			rows[i] = append(rows[i], inert.Cell(text))
		}
	}
	return csv.NewWriter(out).WriteAll(rows)
}
