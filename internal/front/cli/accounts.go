package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var accounts = table[api.Account]{
	[]string{"ID", "NAME", "PLAN", "ACTIVE", "SUSPENDED", "STRIPE CUSTOMER", "STRIPE SUSPENDED", "CURRENT PLAN"},
	func(a api.Account) []string {
		return []string{a.ID, a.Name, a.Plan, formatBool(a.Active), formatBool(a.Suspended), a.StripeCustomer, formatBool(a.StripeSuspended), a.CurrentPlan}
	},
}

func (c *client) accountCommands() *cobra.Command {
	send := func(method string, change *api.AccountChange) func(*cobra.Command, []string) error {
		return func(cmd *cobra.Command, args []string) error {
			return accounts.show(cmd, c, method, route("accounts", args[0]), change)
		}
	}
	var change api.AccountChange
	withFlags := func(cmd *cobra.Command) *cobra.Command {
		textFlag(cmd, &change.Name, "name", "A name for people to read")
		textFlag(cmd, &change.Plan, "plan", "A plan that the config declares")
		boolFlag(cmd, &change.Active, "active", "With --active=false, the account's callers get 401")
		boolFlag(cmd, &change.Suspended, "suspended", "Whether the account's callers get 402")
		metadataFlag(cmd, &change.Metadata)
		cmd.Flags().Var(parsed{"int", func(text string) error {
			if change.SpendLimit.Set = true; text == "none" {
				return nil
			}
			n, err := strconv.ParseInt(text, 10, 64)
			if change.SpendLimit.Value = &n; err != nil {
				return errors.New("want a whole number, or none for the plan's")
			}
			return nil
		}}, "spend-limit", "The most postpaid usage in a period; or none, for the plan's")
		cmd.Flags().Var(parsed{"string", func(text string) error {
			if change.StripeCustomer = &text; strings.Contains(text, "@") {
				return errors.New("give the customer's ID, which starts with cus_, and not an e-mail address; " +
					`Stripe's dashboard shows it on the customer's page, and so does "stripe customers list --email <address>"`)
			}
			return nil
		}}, "stripe-customer", "The account's customer ID in Stripe, such as cus_NffrFeUfNV2Hib")
		return cmd
	}
	return group("accounts", "Lists, finds, changes and erases accounts",
		c.eraseCommand(), c.dropResponsesCommand(), c.checkoutCommand(), c.billingPortalCommand(), c.portalLinkCommand(),
		c.withCSV(command("list", "Lists the stored accounts", "accounts list",
			func(cmd *cobra.Command, _ []string) error { return accounts.list(cmd, c, route("accounts"), nil) })),
		c.withCSV(command("find <text>", "Finds accounts by a part of their ID, name or Stripe customer", "accounts find acme",
			func(cmd *cobra.Command, args []string) error {
				return accounts.list(cmd, c, route("accounts"), url.Values{"q": args})
			})),
		command("get <account>", "Shows an account", "accounts get acme",
			func(cmd *cobra.Command, args []string) error {
				return accounts.show(cmd, c, http.MethodGet, route("accounts", args[0]), nil)
			}),
		withFlags(command("put <account>", "Creates or replaces an account; what is not given goes back to its default",
			`accounts put acme --name "Acme Ltd" --plan pro`, func(cmd *cobra.Command, args []string) error {
				return c.mayCreate(cmd, args[0], func() error { return send(http.MethodPut, &change)(cmd, args) })
			})),
		withFlags(command("update <account>", "Changes what is given of an account",
			"accounts update acme --plan pro", send(http.MethodPatch, &change))),
		command("suspend <account>", "Makes an account's callers get 402", "accounts suspend acme",
			send(http.MethodPatch, &api.AccountChange{Suspended: new(true)})),
		command("restore <account>", "Lifts a suspension made by hand", "accounts restore acme",
			send(http.MethodPatch, &api.AccountChange{Suspended: new(false)})),
	)
}

func (c *client) eraseCommand() *cobra.Command {
	var force bool
	cmd := command("delete <account>", "Erases an account and all that is stored of it, for good", "accounts delete acme",
		func(cmd *cobra.Command, args []string) error {
			return deletions.show(cmd, c, http.MethodDelete, route("accounts", args[0])+"?force="+strconv.FormatBool(force), nil)
		})
	cmd.Aliases = []string{"erase"}
	cmd.Flags().BoolVar(&force, "force", false, "Erase it even if it has credits, debt, a subscription or open operations")
	return cmd
}

// mayCreate runs a command that creates its account if that is new, and says if it has: a typo does that too.
func (c *client) mayCreate(cmd *cobra.Command, account string, run func() error) error {
	_, err := c.call(http.MethodGet, route("accounts", account), nil)
	answer, answered := errors.AsType[failure](err) // any other error is the command's to report
	if err := run(); err != nil {
		return err
	}
	if answered && answer.details().Status == http.StatusNotFound {
		note(cmd, fmt.Sprintf(`created the account %q; if you meant one that exists, "accounts list" shows them`, account))
	}
	return nil
}

var invoices = table[api.Invoice]{
	[]string{"ID", "STATUS", "DUE", "SOURCE"},
	func(inv api.Invoice) []string {
		return []string{inv.ID, inv.Status, formatTime(inv.DueAt), inv.Source}
	},
}

func (c *client) invoiceCommands() *cobra.Command {
	var change api.InvoiceChange
	put := command("put <account> <invoice>", "Records an invoice, or its new status",
		"invoices put acme 2030-001 --status open --due-at 2030-01-31",
		func(cmd *cobra.Command, args []string) error {
			return c.mayCreate(cmd, args[0], func() error {
				return invoices.show(cmd, c, http.MethodPut, route("accounts", args[0], "invoices", args[1]), change)
			})
		})
	put.Flags().StringVar(&change.Status, "status", "", "open, paid, void or uncollectible")
	put.Flags().Var(parsed{"time", func(text string) (err error) {
		change.DueAt, err = api.ParseTime(text)
		return err
	}}, "due-at", "When it is due: a date, or an RFC 3339 time")

	return group("invoices", "Lists and records an account's invoices", put,
		c.withCSV(command("list <account>", "Lists an account's invoices", "invoices list acme",
			func(cmd *cobra.Command, args []string) error {
				return invoices.list(cmd, c, route("accounts", args[0], "invoices"), nil)
			})),
	)
}
