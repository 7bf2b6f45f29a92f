package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var usageSummary = table[api.Usage]{
	[]string{"ACCOUNT", "PLAN", "USED", "QUOTA", "CREDITS", "PERIOD END"},
	func(u api.Usage) []string {
		var quota string
		if u.Quota != nil {
			quota = formatInt(*u.Quota)
		}
		return []string{u.Account, u.Plan, formatInt(u.Used), quota, formatInt(u.Credits), formatTime(&u.PeriodEnd)}
	},
}

var tallyColumns = []string{"USED", "FROM QUOTA", "FROM CREDITS", "POSTPAID", "SANDBOX USED"}

func tallyCells(t api.Tally) []string {
	return []string{formatInt(t.Used), formatInt(t.FromQuota), formatInt(t.FromCredits), formatInt(t.Postpaid), formatInt(t.SandboxUsed)}
}

var ranking = table[api.AccountUsage]{
	append([]string{"ACCOUNT", "PLAN"}, tallyColumns...),
	func(u api.AccountUsage) []string {
		return append([]string{u.Account, u.Plan}, tallyCells(u.Tally)...)
	},
}

var days = table[api.Day]{
	append([]string{"DATE"}, tallyColumns...),
	func(d api.Day) []string { return append([]string{d.Date}, tallyCells(d.Tally)...) },
}

var keyUsage = table[api.KeyUsage]{
	[]string{"KEY ID", "NAME", "USED", "SANDBOX USED"},
	func(k api.KeyUsage) []string {
		return []string{k.KeyID, k.Name, formatInt(k.Used), formatInt(k.SandboxUsed)}
	},
}

func (c *client) usageCommand() *cobra.Command {
	var from, to, by *string
	cmd := c.withCSV(command("usage [account]", "Lists the accounts that have used the most, or shows one account's usage",
		"usage --top 10\n  caddy tollgate usage acme --from 2030-01-01 --to 2030-01-31 --by key --csv",
		func(cmd *cobra.Command, args []string) error {
			switch query := given(map[string]*string{"from": from, "to": to, "by": by}); {
			case len(args) > 0 && c.most == 0:
				return c.showUsage(cmd, args[0], query)
			case len(args) == 0 && by == nil:
				return ranking.list(cmd, c, route("usage"), query)
			default:
				return errors.New("--by is for one account, and --top for the list of all")
			}
		}))
	textFlag(cmd, &from, "from", "The first day, such as 2030-01-01 (default: the start of --to's month)")
	textFlag(cmd, &to, "to", "The last day (default: today, in UTC)")
	textFlag(cmd, &by, "by", "With --by key, a row for each of the account's keys, and not for each day")
	c.mostFlag(cmd, "top", "List only this many accounts")
	return cmd
}

func (c *client) showUsage(cmd *cobra.Command, account string, query url.Values) error {
	answer, err := c.call(http.MethodGet, route("accounts", account, "usage")+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	var usage api.Usage
	if err := json.Unmarshal(answer, &usage); err != nil {
		return err
	}
	if !c.asCSV {
		if err := usageSummary.printOne(cmd, c, answer); err != nil || c.asJSON {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout())
	}
	if usage.Keys != nil {
		return printUsageRows(cmd.OutOrStdout(), c, account, keyUsage, usage.Keys)
	}
	return printUsageRows(cmd.OutOrStdout(), c, account, days, usage.Days)
}

// printUsageRows has each row of CSV name its account, since no summary stands above them.
func printUsageRows[T any](out io.Writer, c *client, account string, t table[T], rows []T) error {
	if row := t.row; c.asCSV {
		t = table[T]{append([]string{"ACCOUNT"}, t.columns...), func(v T) []string { return append([]string{account}, row(v)...) }}
	}
	return t.printRows(out, c, true, rows)
}

func (c *client) summaryCommand() *cobra.Command {
	return command("summary", "Shows the usage of all accounts together on each of the last 30 days", "summary", func(cmd *cobra.Command, _ []string) error {
		return showRows(cmd, c, http.MethodGet, route("usage", "summary"), nil, func(s api.Summary) [][]string {
			rows := [][]string{days.columns}
			for _, day := range s.Days {
				rows = append(rows, days.row(day))
			}
			return rows
		})
	})
}
