package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/inert"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// table says how to print a T.
type table[T any] struct {
	columns []string
	row     func(T) []string
}

// show calls an operation that answers with one T, and prints the answer.
func (t table[T]) show(cmd *cobra.Command, c *client, input any) error {
	return layout[T](t.linesOf).show(cmd, c, input)
}

func (t table[T]) printOne(cmd *cobra.Command, c *client, answer reply[T]) error {
	return layout[T](t.linesOf).print(cmd, c, answer)
}

func (t table[T]) linesOf(v T) [][]string { return [][]string{t.columns, t.row(v)} }

// layout makes the lines, each of cells, in which a whole answer is printed.
type layout[T any] func(T) [][]string

func (lines layout[T]) show(cmd *cobra.Command, c *client, input any) error {
	answer, err := call[T](c, input)
	if err != nil {
		return err
	}
	return lines.print(cmd, c, answer)
}

func (lines layout[T]) print(cmd *cobra.Command, c *client, answer reply[T]) error {
	if c.asJSON {
		return printJSON(cmd.OutOrStdout(), answer.json)
	}
	return printLines(cmd.OutOrStdout(), lines(answer.value))
}

func (t table[T]) printValue(cmd *cobra.Command, c *client, v T) error {
	answer, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return t.printOne(cmd, c, reply[T]{v, append(answer, '\n')})
}

func warn(cmd *cobra.Command, text string) {
	fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", inert.Text(text))
}

func warnOfEach(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		warn(cmd, warning)
	}
}

func note(cmd *cobra.Command, text string) {
	fmt.Fprintln(cmd.ErrOrStderr(), "Note:", inert.Text(text))
}

// tellCount warns, or notes, that there are n of something, unless there are none. n is the format's first value.
func tellCount(cmd *cobra.Command, tell func(*cobra.Command, string), n int, format string, args ...any) {
	if n > 0 {
		tell(cmd, fmt.Sprintf(format, append([]any{n}, args...)...))
	}
}

// longPages asks for a list in as few calls as can be.
var longPages = ops.Paging{Limit: ops.MaxPageSize}

// list calls an operation that answers with a list of T, and prints every page. Pages
// are printed as they come, so that a list of any length fits in memory.
func (t table[T]) list(cmd *cobra.Command, c *client, input any) error {
	return listPages(cmd, c, input, func(*ops.Credit) table[T] { return t })
}

// listPage is a page of any list. Some lists say what a credit is worth.
type listPage struct {
	ops.Page[json.RawMessage]
	Credit *ops.Credit `json:"credit"`
}

// printJSON is printItems, with what a credit is worth before the first item.
func (p listPage) printJSON(out io.Writer, first bool, count int) error {
	if !first || p.Credit == nil {
		return printItems(out, p.Page, first, count)
	}
	credit, err := json.Marshal(p.Credit)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintf(out, `{"credit": %s, "items": [`, credit); err != nil {
		return err
	}
	return printItems(out, p.Page, false, count)
}

func listPages[T any](cmd *cobra.Command, c *client, input any, tableFor func(*ops.Credit) table[T]) error {
	out, count := cmd.OutOrStdout(), 0
	for cursor := ""; ; {
		answer, err := callForPage[listPage](c, input, cursor)
		if err != nil {
			return err
		}
		page := answer.value
		if c.most > 0 && count+len(page.Items) >= c.most {
			page.Items, page.Next = page.Items[:c.most-count], ""
		}
		if c.asJSON {
			err = page.printJSON(out, cursor == "", count)
		} else {
			err = tableFor(page.Credit).print(out, c, cursor == "", page.Items)
		}
		if err != nil || page.Next == "" {
			return err
		}
		count += len(page.Items)
		cursor = page.Next
	}
}

func (t table[T]) print(out io.Writer, c *client, heading bool, items []json.RawMessage) error {
	values := make([]T, len(items))
	for i, item := range items {
		if err := json.Unmarshal(item, &values[i]); err != nil {
			return err
		}
	}
	return t.printRows(out, c, heading, values)
}

func (t table[T]) printRows(out io.Writer, c *client, heading bool, values []T) error {
	var lines [][]string
	if heading {
		lines = append(lines, t.columns)
	}
	for _, v := range values {
		lines = append(lines, t.row(v))
	}
	if c.asCSV {
		return printCSV(out, heading, lines)
	}
	return printLines(out, lines)
}

func printLines(out io.Writer, lines [][]string) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, line := range lines {
		cells := make([]string, len(line))
		for i, text := range line {
			cells[i] = cmp.Or(inert.Text(text), "-")
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	return w.Flush()
}

func printJSON(out io.Writer, answer []byte) error {
	var indented bytes.Buffer
	if err := json.Indent(&indented, answer, "", "  "); err != nil {
		return err
	}
	_, err := indented.WriteTo(out)
	return err
}

// printItems prints one page's part of a JSON list, after count earlier items.
func printItems(out io.Writer, page ops.Page[json.RawMessage], first bool, count int) error {
	var text bytes.Buffer
	if first {
		text.WriteString(`{"items": [`)
	}
	for i, item := range page.Items {
		if count+i > 0 {
			text.WriteByte(',')
		}
		text.WriteString("\n  ")
		text.Write(item)
	}
	if page.Next == "" {
		text.WriteString("\n]}\n")
	}
	_, err := text.WriteTo(out)
	return err
}

func formatTime(t *time.Time) string {
	if t == nil {
		return ""
	}
	return t.Format(time.RFC3339)
}

func formatBool(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func formatInt(n int64) string { return strconv.FormatInt(n, 10) }

func numbers[N int | int64](counts ...N) (cells []string) {
	for _, n := range counts {
		cells = append(cells, formatInt(int64(n)))
	}
	return cells
}
