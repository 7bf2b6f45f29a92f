package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/statementcsv"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

func (c *client) statementsCommand() *cobra.Command {
	input := ops.ListStatementsInput{Paging: longPages}
	cmd := c.withCSV(command("statements", "Lists what became of each account's credits in a month",
		"statements --month 2030-01 --csv\n  caddy tollgate statements --account acme",
		func(cmd *cobra.Command, _ []string) error {
			out := cmd.OutOrStdout()
			switch {
			case c.asCSV:
				return c.eachStatementPage(input, statementcsv.NewWriter(out).Write)
			case c.asJSON:
				return c.printStatementsJSON(out, input)
			default:
				return c.printStatements(out, input)
			}
		}))
	textFlag(cmd, &input.Month, "month", "The month, such as 2030-01 (default: the present one, in UTC)")
	textFlag(cmd, &input.Account, "account", "Only this account's statement")
	return cmd
}

// eachStatementPage gives every page in turn. It asks for the next page while each works on the one before.
func (c *client) eachStatementPage(input ops.ListStatementsInput, each func(ops.Statements) error) error {
	type result struct {
		page ops.Statements
		err  error
	}
	results := make(chan result, 1)
	fetch := func(cursor string) {
		answer, err := callForPage[ops.Statements](c, input, cursor)
		results <- result{answer.value, err}
	}
	fetch("")
	for {
		r := <-results
		if r.err != nil {
			return r.err
		}
		if r.page.Next != "" {
			go fetch(r.page.Next)
		}
		if err := each(r.page); err != nil || r.page.Next == "" {
			return err
		}
	}
}

var statementColumns = []string{
	"ACCOUNT", "MONTH", "PLANS",
	"OPENING", "BOUGHT", "GIVEN", "TAKEN BACK", "SPENT", "EXPIRED", "CLOSING", "FROM QUOTA", "POSTPAID",
}

func (c *client) printStatements(out io.Writer, input ops.ListStatementsInput) error {
	lines := [][]string{statementColumns}
	return c.eachStatementPage(input, func(page ops.Statements) error {
		if len(page.Items) == 0 && page.Next != "" {
			return nil // the heading waits for rows to line up with
		}
		for _, s := range page.Items {
			line := []string{s.Account, s.Month, strings.Join(s.Plans, ",")}
			for _, amount := range s.Amounts() {
				line = append(line, page.Credit.Money().Format(amount))
			}
			lines = append(lines, line)
		}
		err := printLines(out, lines)
		lines = nil
		return err
	})
}

// printStatementsJSON prints one list, as other commands do, and after it what a credit is worth.
func (c *client) printStatementsJSON(out io.Writer, input ops.ListStatementsInput) error {
	type rawPage struct {
		ops.Page[json.RawMessage]
		Credit json.RawMessage `json:"credit"`
	}
	for cursor, count := "", 0; ; {
		answer, err := callForPage[rawPage](c, input, cursor)
		if err != nil {
			return err
		}
		page := answer.value
		unclosed := ops.Page[json.RawMessage]{Items: page.Items, Next: "more"}
		if err := printItems(out, unclosed, cursor == "", count); err != nil {
			return err
		}
		if page.Next == "" {
			return closeStatementsJSON(out, page.Credit)
		}
		count += len(page.Items)
		cursor = page.Next
	}
}

func closeStatementsJSON(out io.Writer, credit json.RawMessage) error {
	end := "\n]}"
	if credit != nil {
		end = fmt.Sprintf("\n], \"credit\": %s}", credit)
	}
	_, err := fmt.Fprintln(out, end)
	return err
}
