package cli

import (
	"encoding/csv"
	"errors"
	"io"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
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
			rows[i] = append(rows[i], inert(text))
		}
	}
	return csv.NewWriter(out).WriteAll(rows)
}

var (
	// formulaStarts makes inert each place where a spreadsheet could start a formula:
	// in some locales a semicolon starts a new cell.
	formulaStarts = strings.NewReplacer(";=", ";'=", ";+", ";'+", ";-", ";'-", ";@", ";'@", `;"`, `;'"`, "; ", ";' ")
	plainNumber   = regexp.MustCompile(`^-?\d+(\.\d+)?$`)
)

// inert keeps a spreadsheet from reading text as a formula, and a terminal from obeying it.
func inert(text string) string {
	if plainNumber.MatchString(text) {
		return text
	}
	return formulaStarts.Replace(";" + printable(text))[1:]
}
