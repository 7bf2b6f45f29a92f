package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var usageSummary = table[ops.Usage]{
	[]string{"ACCOUNT", "PLAN", "USED", "QUOTA", "CREDITS", "PERIOD END"},
	func(u ops.Usage) []string {
		var quota string
		if u.Quota != nil {
			quota = formatInt(*u.Quota)
		}
		return []string{u.Account, u.Plan, formatInt(u.Used), quota, formatInt(u.Credits), formatTime(&u.PeriodEnd)}
	},
}

var tallyColumns = []string{"USED", "FROM QUOTA", "FROM CREDITS", "POSTPAID", "SANDBOX USED"}

func tallyCells(t ops.Tally) []string {
	return numbers(t.Used, t.FromQuota, t.FromCredits, t.Postpaid, t.SandboxUsed)
}

var ranking = table[ops.AccountUsage]{
	append([]string{"ACCOUNT", "PLAN"}, tallyColumns...),
	func(u ops.AccountUsage) []string {
		return append([]string{u.Account, u.Plan}, tallyCells(u.Tally)...)
	},
}

var days = table[ops.Day]{
	append([]string{"DATE"}, tallyColumns...),
	func(d ops.Day) []string { return append([]string{d.Date}, tallyCells(d.Tally)...) },
}

var keyUsage = table[ops.KeyUsage]{
	[]string{"KEY ID", "NAME", "USED", "SANDBOX USED"},
	func(k ops.KeyUsage) []string {
		return []string{k.KeyID, k.Name, formatInt(k.Used), formatInt(k.SandboxUsed)}
	},
}

func (c *client) usageCommand() *cobra.Command {
	var dates ops.DateRange
	var by *string
	cmd := c.withCSV(command("usage [account]",
		"Lists the accounts that have used the most, or shows one account's usage",
		"usage --top 10\n  caddy tollgate usage acme --from 2030-01-01 --to 2030-01-31 --by key --csv",
		func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) > 0 && c.most == 0:
				return c.showUsage(cmd, ops.GetUsageInput{Account: args[0], DateRange: dates, By: by})
			case len(args) == 0 && by == nil:
				return ranking.list(cmd, c, ops.RankUsageInput{DateRange: dates, Paging: longPages})
			default:
				return errors.New("--by is for one account, and --top for the list of all")
			}
		}))
	textFlag(cmd, &dates.From, "from", "The first day, such as 2030-01-01 (default: the start of --to's month)")
	textFlag(cmd, &dates.To, "to", "The last day (default: today, in UTC)")
	textFlag(cmd, &by, "by", "With --by key, a row for each of the account's keys, and not for each day")
	c.mostFlag(cmd, "top", "List only this many accounts")
	return cmd
}

func (c *client) showUsage(cmd *cobra.Command, input ops.GetUsageInput) error {
	usage, err := call[ops.Usage](c, input)
	if err != nil {
		return err
	}
	if !c.asCSV {
		if err := usageSummary.printOne(cmd, c, usage); err != nil || c.asJSON {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout())
	}
	if usage.value.Keys != nil {
		return printUsageRows(cmd.OutOrStdout(), c, input.Account, keyUsage, usage.value.Keys)
	}
	return printUsageRows(cmd.OutOrStdout(), c, input.Account, days, usage.value.Days)
}

// printUsageRows has each row of CSV name its account, since no summary stands above them.
func printUsageRows[T any](out io.Writer, c *client, account string, t table[T], rows []T) error {
	if !c.asCSV {
		return t.printRows(out, c, true, rows)
	}
	withAccount := table[T]{
		append([]string{"ACCOUNT"}, t.columns...),
		func(v T) []string { return append([]string{account}, t.row(v)...) },
	}
	return withAccount.printRows(out, c, true, rows)
}

func (c *client) summaryCommand() *cobra.Command {
	return command("summary", "Shows the usage of all accounts together on each of the last 30 days", "summary",
		c.operation(summaryDays.show, &ops.SummarizeUsageInput{}))
}

var summaryDays layout[ops.Summary] = func(summary ops.Summary) [][]string {
	rows := [][]string{days.columns}
	for _, day := range summary.Days {
		rows = append(rows, days.row(day))
	}
	return rows
}
