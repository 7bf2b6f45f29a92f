package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// table says how to print a T.
type table[T any] struct {
	columns []string
	row     func(T) []string
}

// show makes a call that answers with one T, and prints it.
func (t table[T]) show(cmd *cobra.Command, c *client, method, path string, body any) error {
	answer, err := c.call(method, path, body)
	if err != nil {
		return err
	}
	return t.printOne(cmd, c, answer)
}

func (t table[T]) printOne(cmd *cobra.Command, c *client, answer []byte) error {
	if c.asJSON {
		return printJSON(cmd.OutOrStdout(), answer)
	}
	return t.print(cmd.OutOrStdout(), c, true, answer)
}

func (t table[T]) printValue(cmd *cobra.Command, c *client, v T) error {
	answer, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return t.printOne(cmd, c, append(answer, '\n'))
}

func warn(cmd *cobra.Command, warnings ...string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", printable(warning))
	}
}

func note(cmd *cobra.Command, text string) { fmt.Fprintln(cmd.ErrOrStderr(), "Note:", printable(text)) }

// showAll makes a call that answers with a list of T, and prints it.
func (t table[T]) showAll(cmd *cobra.Command, c *client, method, path string, query url.Values) error {
	out, count := cmd.OutOrStdout(), 0
	for first := true; ; first = false {
		answer, err := c.call(method, path+"?"+query.Encode(), nil)
		if err != nil {
			return err
		}
		var page api.Page[json.RawMessage]
		if err := json.Unmarshal(answer, &page); err != nil {
			return err
		}
		// Pages are printed as they come, so that a list of any length fits in memory.
		if c.most > 0 && count+len(page.Items) >= c.most {
			page.Items, page.Next = page.Items[:c.most-count], ""
		}
		if c.asJSON {
			err = printItems(out, page, first, count)
		} else {
			err = t.print(out, c, first, page.Items...)
		}
		if err != nil || page.Next == "" {
			return err
		}
		count += len(page.Items)
		query.Set("cursor", page.Next)
	}
}

// list prints every page of a list, filtered by query, which may be nil.
func (t table[T]) list(cmd *cobra.Command, c *client, path string, query url.Values) error {
	if query == nil {
		query = make(url.Values)
	}
	query.Set("limit", strconv.Itoa(api.MaxPageSize))
	return t.showAll(cmd, c, http.MethodGet, path, query)
}

func (t table[T]) print(out io.Writer, c *client, heading bool, items ...json.RawMessage) error {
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
			if cells[i] = printable(text); text == "" {
				cells[i] = "-"
			}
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
func printItems(out io.Writer, page api.Page[json.RawMessage], first bool, count int) error {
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

// printable quotes text that could otherwise move the cursor or recolour the terminal.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !valid.IsPrintable(r) }) {
		return strconv.QuoteToGraphic(text)
	}
	return text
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
