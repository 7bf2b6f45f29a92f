package cli

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var accounts = table[ops.Account]{
	[]string{
		"ID", "NAME", "PLAN", "ACTIVE", "SUSPENDED", "STRIPE CUSTOMER", "STRIPE SUSPENDED", "CURRENT PLAN",
		"QUOTA", "LIMITS", "COST LIMITS", "FEATURES",
	},
	func(a ops.Account) []string {
		deal := a.AsText(",")
		return []string{
			a.ID, a.Name, a.Plan, formatBool(a.Active), formatBool(a.Suspended),
			a.StripeCustomer, formatBool(a.StripeSuspended), a.CurrentPlan,
			deal.Quota, deal.Limits, deal.CostLimits, deal.Features,
		}
	},
}

func (c *client) accountCommands() *cobra.Command {
	var change ops.AccountChange
	var update ops.UpdateAccountInput
	return group("accounts", "Lists, finds, changes and erases accounts",
		c.eraseCommand(), c.dropResponsesCommand(), c.checkoutCommand(), c.billingPortalCommand(),
		c.portalLinkCommand(),
		c.withCSV(command("list", "Lists the stored accounts", "accounts list",
			c.operation(accounts.list, &ops.ListAccountsInput{Paging: longPages}))),
		c.withCSV(command("find <text>", "Finds accounts by a part of their ID, name or Stripe customer",
			"accounts find acme", func(cmd *cobra.Command, args []string) error {
				return accounts.list(cmd, c, ops.ListAccountsInput{Search: &args[0], Paging: longPages})
			})),
		command("get <account>", "Shows an account", "accounts get acme",
			c.operation(accounts.show, &ops.GetAccountInput{})),
		accountFlags(&change, command("put <account>",
			"Creates or replaces an account; what is not given goes back to its default",
			`accounts put acme --name "Acme Ltd" --plan pro`, func(cmd *cobra.Command, args []string) error {
				return accounts.showCreating(cmd, c, args[0], ops.PutAccountInput{Account: args[0], Change: change})
			})),
		accountFlags(&update.Change, command("update <account>", "Changes what is given of an account",
			"accounts update acme --plan pro", c.operation(accounts.show, &update))),
		command("suspend <account>", "Makes an account's callers get 402", "accounts suspend acme",
			c.operation(accounts.show, &ops.UpdateAccountInput{Change: ops.AccountChange{Suspended: new(true)}})),
		command("restore <account>", "Lifts a suspension made by hand", "accounts restore acme",
			c.operation(accounts.show, &ops.UpdateAccountInput{Change: ops.AccountChange{Suspended: new(false)}})),
	)
}

func accountFlags(change *ops.AccountChange, cmd *cobra.Command) *cobra.Command {
	textFlag(cmd, &change.Name, "name", "A name for people to read")
	textFlag(cmd, &change.Plan, "plan", "A plan that the config declares")
	boolFlag(cmd, &change.Active, "active", "With --active=false, the account's callers get 401")
	boolFlag(cmd, &change.Suspended, "suspended", "Whether the account's callers get 402")
	metadataFlag(cmd, &change.Metadata)
	parseLimit := optional(whole("want a whole number, or none for the plan's"))
	cmd.Flags().Var(nullable("int", &change.SpendLimit, "none", parseLimit),
		"spend-limit", "The most postpaid usage in a period; or none, for the plan's")
	cmd.Flags().Var(parsedInto("string", &change.StripeCustomer, parseCustomer),
		"stripe-customer", "The account's customer ID in Stripe, such as cus_NffrFeUfNV2Hib")
	dealFlags(&change.DealChange, cmd)
	return cmd
}

func dealFlags(change *ops.DealChange, cmd *cobra.Command) {
	cmd.Flags().Var(nullable("n/period", &change.Quota, "none", ops.ParseAccountQuota),
		"quota", "Its own quota in credits, such as 50000/month, or /day or /cycle; or none, for the plan's")
	cmd.Flags().Var(repeated("n/window", &change.Limits, ops.ParseAccountLimit),
		"limit", "A rate limit of its own such as 100/1m, repeated for more; or none, for the plan's")
	cmd.Flags().Var(repeated("n/window", &change.CostLimits, ops.ParseCostLimit), "cost-limit",
		"A limit on cost of its own in credits, such as 100000/5h, repeated for more; or none, for the plan's")
	cmd.Flags().Var(repeated("list", &change.Features, func(name string) (string, error) { return name, nil }),
		"features", "Features besides the plan's, separated by commas; or none. They replace the account's own")
}

func parseCustomer(text string) (*string, error) {
	if strings.Contains(text, "@") {
		return nil, errors.New("give the customer's ID, which starts with cus_, and not an e-mail address; " +
			`Stripe's dashboard shows it on the customer's page, and so does "stripe customers list --email <address>"`)
	}
	return &text, nil
}

func (c *client) eraseCommand() *cobra.Command {
	var input ops.EraseAccountInput
	cmd := command("delete <account>", "Erases an account and all that is stored of it, for good",
		"accounts delete acme", c.operation(deletions.show, &input))
	cmd.Aliases = []string{"erase"}
	cmd.Flags().BoolVar(&input.Force, "force", false,
		"Erase it even if it has credits, debt, a subscription or open operations")
	return cmd
}

// showCreating is show for an operation that creates its account if the account
// is new. It says when that has happened, since a typo creates an account too.
func (t table[T]) showCreating(cmd *cobra.Command, c *client, account string, input any) error {
	_, err := call[ops.Account](c, ops.GetAccountInput{Account: account})
	answer, answered := errors.AsType[failure](err) // any other error is the operation's to report
	if err := t.show(cmd, c, input); err != nil {
		return err
	}
	if answered && answer.details().Status == http.StatusNotFound {
		note(cmd, fmt.Sprintf(`created the account %q; if you meant one that exists, "accounts list" shows them`,
			account))
	}
	return nil
}

var invoices = table[ops.Invoice]{
	[]string{"ID", "STATUS", "DUE", "SOURCE"},
	func(inv ops.Invoice) []string {
		return []string{inv.ID, inv.Status, formatTime(inv.DueAt), inv.Source}
	},
}

func (c *client) invoiceCommands() *cobra.Command {
	var change ops.InvoiceChange
	put := command("put <account> <invoice>", "Records an invoice, or its new status",
		"invoices put acme 2030-001 --status open --due-at 2030-01-31",
		func(cmd *cobra.Command, args []string) error {
			input := ops.PutInvoiceInput{Account: args[0], Invoice: args[1], Change: change}
			return invoices.showCreating(cmd, c, args[0], input)
		})
	put.Flags().StringVar(&change.Status, "status", "", "open, paid, void or uncollectible")
	put.Flags().Var(parsedInto("time", &change.DueAt, ops.ParseTime),
		"due-at", "When it is due: a date, or an RFC 3339 time")

	return group("invoices", "Lists and records an account's invoices", put,
		c.withCSV(command("list <account>", "Lists an account's invoices", "invoices list acme",
			c.operation(invoices.list, &ops.ListInvoicesInput{Paging: longPages}))),
	)
}
