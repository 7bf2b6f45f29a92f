package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// usageSummary has columns for features and for limits on cost only if the account has any.
var usageSummary layout[ops.Usage] = func(u ops.Usage) [][]string {
	amount := u.Credit.Money().Format
	var quota string
	if u.Quota != nil {
		quota = amount(*u.Quota)
	}
	columns := []string{"ACCOUNT", "PLAN", "USED", "QUOTA", "CREDITS", "PERIOD END"}
	cells := []string{u.Account, u.Plan, amount(u.Used), quota, amount(u.Credits), formatTime(&u.PeriodEnd)}
	if len(u.Features) > 0 {
		columns = append(columns, "FEATURES")
		cells = append(cells, strings.Join(u.Features, ","))
	}
	lines := [][]string{columns, cells}
	if len(u.CostLimits) > 0 {
		lines = append(lines, nil, []string{"COST LIMIT", "WINDOW", "REMAINING"})
	}
	for _, l := range u.CostLimits {
		lines = append(lines, []string{amount(l.Amount), problem.Span(time.Duration(l.Window)), amount(l.Remaining)})
	}
	return lines
}

var tallyColumns = []string{"USED", "FROM QUOTA", "FROM CREDITS", "POSTPAID", "SANDBOX USED"}

func tallyCells(t ops.Tally, amount formatAmount) []string {
	return []string{
		amount(t.Used), amount(t.FromQuota), amount(t.FromCredits), amount(t.Postpaid), amount(t.SandboxUsed),
	}
}

var ranking = amountTable[ops.AccountUsage]{
	columns: append([]string{"ACCOUNT", "PLAN"}, tallyColumns...),
	amounts: tallyColumns,
	row: func(u ops.AccountUsage, amount formatAmount) []string {
		return append([]string{u.Account, u.Plan}, tallyCells(u.Tally, amount)...)
	},
}

var days = amountTable[ops.Day]{
	columns: append([]string{"DATE"}, tallyColumns...),
	amounts: tallyColumns,
	row: func(d ops.Day, amount formatAmount) []string {
		return append([]string{d.Date}, tallyCells(d.Tally, amount)...)
	},
}

var keyUsage = amountTable[ops.KeyUsage]{
	columns: []string{"KEY ID", "NAME", "USED", "SANDBOX USED"},
	amounts: []string{"USED", "SANDBOX USED"},
	row: func(k ops.KeyUsage, amount formatAmount) []string {
		return []string{k.KeyID, k.Name, amount(k.Used), amount(k.SandboxUsed)}
	},
}

var labelUsage = amountTable[ops.LabelUsage]{
	columns: []string{
		"LABEL", "USED", "REQUESTS", "INPUT TOKENS", "OUTPUT TOKENS", "CACHE READ TOKENS", "CACHE WRITE TOKENS",
	},
	amounts: []string{"USED"},
	row: func(l ops.LabelUsage, amount formatAmount) []string {
		counts := numbers(l.Requests, l.InputTokens, l.OutputTokens, l.CacheReadTokens, l.CacheWriteTokens)
		return append([]string{l.Label, amount(l.Used)}, counts...)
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
				return listPages(cmd, c, ops.RankUsageInput{DateRange: dates, Paging: longPages},
					func(credit *ops.Credit) table[ops.AccountUsage] { return ranking.forOutput(c, credit) })
			default:
				return errors.New("--by is for one account, and --top for the list of all")
			}
		}))
	textFlag(cmd, &dates.From, "from", "The first day, such as 2030-01-01 (default: the start of --to's month)")
	textFlag(cmd, &dates.To, "to", "The last day (default: today, in UTC)")
	textFlag(cmd, &by, "by", "key or label: a row for each of the account's keys or labels, and not for each day")
	c.mostFlag(cmd, "top", "List only this many accounts")
	return cmd
}

func (c *client) showUsage(cmd *cobra.Command, input ops.GetUsageInput) error {
	usage, err := call[ops.Usage](c, input)
	if err != nil {
		return err
	}
	if !c.asCSV {
		if err := usageSummary.print(cmd, c, usage); err != nil || c.asJSON {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout())
	}
	out, u := cmd.OutOrStdout(), usage.value
	switch {
	case u.Keys != nil:
		return printUsageRows(out, c, input.Account, keyUsage.forOutput(c, u.Credit), u.Keys)
	case u.Labels != nil:
		return printUsageRows(out, c, input.Account, labelUsage.forOutput(c, u.Credit), u.Labels)
	default:
		return printUsageRows(out, c, input.Account, days.forOutput(c, u.Credit), u.Days)
	}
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
	t := days.forPeople(summary.Credit)
	rows := [][]string{t.columns}
	for _, day := range summary.Days {
		rows = append(rows, t.row(day))
	}
	return rows
}
