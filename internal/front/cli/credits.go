package cli

import (
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var grants = table[ops.Granted]{
	[]string{"ACCOUNT", "GRANT", "AMOUNT", "CREDITS", "EXPIRES AT"},
	func(g ops.Granted) []string {
		return []string{g.Account, g.ID, formatInt(g.Amount), formatInt(g.Credits), formatTime(g.ExpiresAt)}
	},
}

var pastGrants = amountTable[ops.PastGrant]{
	columns: []string{"ID", "AMOUNT", "CREATED AT", "NOTE"},
	amounts: []string{"AMOUNT"},
	row: func(g ops.PastGrant, amount formatAmount) []string {
		return []string{g.ID, amount(g.Amount), formatTime(g.CreatedAt), g.Note}
	},
}

var remainingGrants = amountTable[ops.PastGrant]{
	columns: slices.Concat(pastGrants.columns, []string{"REMAINING", "EXPIRES AT", "EXPIRED"}),
	amounts: []string{"AMOUNT", "REMAINING", "EXPIRED"},
	row: func(g ops.PastGrant, amount formatAmount) []string {
		return append(pastGrants.row(g, amount), amount(g.Remaining), formatTime(g.ExpiresAt), amount(g.Expired))
	},
}

func (c *client) creditCommands() *cobra.Command {
	var grant ops.Grant
	add := command("add <account>", "Adds prepaid credits, once for each --id",
		"credits add acme --id order-7 --amount 1000", func(cmd *cobra.Command, args []string) error {
			switch {
			case grant.ID == "":
				return errors.New("name the grant, as in --id order-7, " +
					"so that running this command twice adds the credits once")
			case grant.Amount == 0:
				return errors.New("say how many credits to add, as in --amount 1000")
			}
			return grants.showCreating(cmd, c, args[0], ops.GrantCreditsInput{Account: args[0], Grant: grant})
		})
	add.Flags().StringVar(&grant.ID, "id", "", "Names the grant, so that a repeat changes nothing (required)")
	add.Flags().Var(parsedInto("int", &grant.Amount, parseCredits),
		"amount", "How many credits; negative to take some away (required)")
	add.Flags().StringVar(&grant.Note, "note", "", "Why the credits were given, for people to read")
	add.Flags().Var(parsedInto("time", &grant.ExpiresAt, parseExpiry),
		"expires-at", "When what is left of the credits expires: a date, an RFC 3339 time, or never (the default)")
	return group("credits", "Grants prepaid credits, and lists the grants", add, c.listGrantsCommand())
}

func parseExpiry(text string) (expiry *time.Time, err error) {
	if text != "never" {
		expiry, err = ops.ParseTime(text)
	}
	return expiry, err
}

func (c *client) listGrantsCommand() *cobra.Command {
	var withRemaining bool
	cmd := c.withCSV(command("list <account>", "Lists an account's grants, latest first", "credits list acme --csv",
		func(cmd *cobra.Command, args []string) error {
			t := remainingGrants
			if c.asCSV && !withRemaining {
				t = pastGrants
			}
			input := ops.ListGrantsInput{Account: args[0], Paging: longPages}
			return listPages(cmd, c, input,
				func(credit *ops.Credit) table[ops.PastGrant] { return t.forOutput(c, credit) })
		}))
	cmd.Flags().BoolVar(&withRemaining, "remaining", false,
		"With --csv, add the columns remaining, expires_at and expired, which a table always has")
	return cmd
}

func parseCredits(text string) (int64, error) {
	for _, base := range []int{10, 0} { // decimal first, so that 010 is not octal
		if n, err := strconv.ParseInt(text, base, 64); err == nil {
			return n, nil
		}
	}
	return 0, errors.New("credits are a whole number, with no currency or separator; " +
		"if a credit is a cent, give 9.99 as --amount 999")
}
