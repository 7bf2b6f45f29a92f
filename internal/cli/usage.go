package cli

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

var grants = table[adminapi.Granted]{
	[]string{"ACCOUNT", "GRANT", "AMOUNT", "CREDITS"},
	func(g adminapi.Granted) []string {
		return []string{g.Account, g.ID, formatInt(g.Amount), formatInt(g.Credits)}
	},
}

func (c *client) creditCommands() *cobra.Command {
	var grant adminapi.Grant
	add := command("add <account>", "Adds prepaid credits, once for each --id", "credits add acme --id order-7 --amount 1000",
		func(cmd *cobra.Command, args []string) error {
			switch {
			case grant.ID == "":
				return errors.New("name the grant, as in --id order-7, so that running this command twice adds the credits once")
			case grant.Amount == 0:
				return errors.New("say how many credits to add, as in --amount 1000")
			}
			return c.mayCreate(cmd, args[0], func() error {
				return grants.show(cmd, c, http.MethodPost, route("accounts", args[0], "credits"), grant)
			})
		})
	add.Flags().StringVar(&grant.ID, "id", "", "Names the grant, so that a repeat changes nothing (required)")
	add.Flags().Var(parsed{"int", func(text string) (err error) {
		if grant.Amount, err = strconv.ParseInt(text, 10, 64); err == nil { // so that 010 is not octal
			return nil
		}
		if grant.Amount, err = strconv.ParseInt(text, 0, 64); err != nil {
			return errors.New("credits are a whole number, with no currency or separator; if a credit is a cent, give 9.99 as --amount 999")
		}
		return nil
	}}, "amount", "How many credits; negative to take some away (required)")
	return group("credits", "Grants prepaid credits", add)
}

var usageSummary = table[adminapi.Usage]{
	[]string{"ACCOUNT", "PLAN", "USED", "QUOTA", "CREDITS", "PERIOD END"},
	func(u adminapi.Usage) []string {
		var quota string
		if u.Quota != nil {
			quota = formatInt(*u.Quota)
		}
		return []string{u.Account, u.Plan, formatInt(u.Used), quota, formatInt(u.Credits), formatTime(&u.PeriodEnd)}
	},
}

var dayColumns = []string{"date", "used", "from_quota", "from_credits", "postpaid", "sandbox_used"}

func dayRow(d adminapi.Day) []string {
	return []string{d.Date, formatInt(d.Used), formatInt(d.FromQuota), formatInt(d.FromCredits), formatInt(d.Postpaid), formatInt(d.SandboxUsed)}
}

func (c *client) usageCommand() *cobra.Command {
	var from, to *string
	var asCSV bool
	cmd := command("usage <account>", "Shows an account's quota and credits, and its usage by day",
		"usage acme --from 2030-01-01 --to 2030-01-31 --csv", func(cmd *cobra.Command, args []string) error {
			if asCSV && c.asJSON {
				return errors.New("give --csv or --json, not both")
			}
			query := given(map[string]*string{"from": from, "to": to})
			answer, err := c.call(http.MethodGet, route("accounts", args[0], "usage")+"?"+query.Encode(), nil)
			if err != nil {
				return err
			}
			var usage adminapi.Usage
			if err := json.Unmarshal(answer, &usage); err != nil {
				return err
			}
			if asCSV {
				return printUsageCSV(cmd.OutOrStdout(), usage)
			}
			if err := usageSummary.printOne(cmd, c, answer); err != nil || c.asJSON {
				return err
			}
			lines := [][]string{strings.Split(strings.ToUpper(strings.ReplaceAll(strings.Join(dayColumns, ","), "_", " ")), ",")}
			for _, day := range usage.Days {
				lines = append(lines, dayRow(day))
			}
			fmt.Fprintln(cmd.OutOrStdout())
			return printLines(cmd.OutOrStdout(), lines)
		})
	textFlag(cmd, &from, "from", "The first day, such as 2030-01-01 (default: the start of --to's month)")
	textFlag(cmd, &to, "to", "The last day (default: today, in UTC)")
	cmd.Flags().BoolVar(&asCSV, "csv", false, "Print the days as CSV")
	return cmd
}

func printUsageCSV(out io.Writer, usage adminapi.Usage) error {
	rows := [][]string{append([]string{"account"}, dayColumns...)}
	for _, day := range usage.Days {
		rows = append(rows, append([]string{inert(usage.Account)}, dayRow(day)...))
	}
	return csv.NewWriter(out).WriteAll(rows)
}

// formulaStarts makes inert each place where a spreadsheet could start a formula:
// in some locales a semicolon starts a new cell.
var formulaStarts = strings.NewReplacer(";=", ";'=", ";+", ";'+", ";-", ";'-", ";@", ";'@", `;"`, `;'"`, "; ", ";' ")

// inert keeps a spreadsheet from reading text as a formula.
func inert(text string) string { return formulaStarts.Replace(";" + text)[1:] }
