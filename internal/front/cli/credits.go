package cli

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var grants = table[api.Granted]{
	[]string{"ACCOUNT", "GRANT", "AMOUNT", "CREDITS"},
	func(g api.Granted) []string {
		return []string{g.Account, g.ID, formatInt(g.Amount), formatInt(g.Credits)}
	},
}

var pastGrants = table[api.PastGrant]{
	[]string{"ID", "AMOUNT", "CREATED AT", "NOTE"},
	func(g api.PastGrant) []string {
		return []string{g.ID, formatInt(g.Amount), formatTime(g.CreatedAt), g.Note}
	},
}

func (c *client) creditCommands() *cobra.Command {
	var grant api.Grant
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
	add.Flags().StringVar(&grant.Note, "note", "", "Why the credits were given, for people to read")
	return group("credits", "Grants prepaid credits, and lists the grants", add,
		c.withCSV(command("list <account>", "Lists an account's grants, latest first", "credits list acme --csv",
			func(cmd *cobra.Command, args []string) error {
				return pastGrants.list(cmd, c, route("accounts", args[0], "credits"), nil)
			})),
	)
}
