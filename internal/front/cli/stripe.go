package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

var stripePages = table[ops.StripePage]{[]string{"URL"}, func(p ops.StripePage) []string { return []string{p.URL} }}

var reports = table[ops.Report]{
	[]string{"ACCOUNT", "ID", "AMOUNT", "SINCE", "STATE", "CUSTOMER", "ERROR"},
	func(r ops.Report) []string {
		return []string{r.Account, r.ID, formatInt(r.Amount), formatTime(&r.Since), r.State, r.Customer, r.Error}
	},
}

var syncs = table[stripe.Synced]{
	[]string{"READ", "MENDED", "LINKED", "UNLINKED"},
	func(s stripe.Synced) []string {
		return numbers(s.Read, s.Mended, s.Linked, len(s.Unlinked))
	},
}

func (c *client) checkoutCommand() *cobra.Command {
	var input ops.CreateCheckoutInput
	cmd := command("checkout <account>", "Makes a page in Stripe on which an account can buy a plan or a pack",
		"accounts checkout acme --plan pro --success-url https://example.com/thanks",
		c.operation(stripePages.show, &input))
	cmd.Flags().StringVar(&input.Plan, "plan", "", "The plan to subscribe to")
	cmd.Flags().StringVar(&input.Pack, "pack", "", "The pack of credits to buy")
	cmd.Flags().StringVar(&input.Price, "price", "", "One of the plan's prices (default: its first)")
	cmd.Flags().BoolVar(&input.Guest, "guest", false,
		"Sell the pack on a page that shows nothing of the account's customer")
	cmd.Flags().StringVar(&input.SuccessURL, "success-url", "", "Where the buyer goes after paying (required)")
	cmd.Flags().StringVar(&input.CancelURL, "cancel-url", "", "Where the page's back button leads")
	return cmd
}

func (c *client) billingPortalCommand() *cobra.Command {
	var input ops.OpenBillingPortalInput
	cmd := command("billing-portal <account>",
		"Makes a page in Stripe for an account's cards, invoices and subscription",
		"accounts billing-portal acme --return-url https://example.com/account",
		c.operation(stripePages.show, &input))
	cmd.Flags().StringVar(&input.ReturnURL, "return-url", "", "Where the page's back button leads (required)")
	return cmd
}

func (c *client) stripeCommands() *cobra.Command {
	filter := ops.ListReportsInput{Paging: longPages}
	list := c.withCSV(command("reports", "Lists the postpaid usage that Stripe is not known to have", "stripe reports",
		c.operation(reports.list, &filter)))
	textFlag(list, &filter.Account, "account", "Only this account's")
	return group("stripe", "Syncs with Stripe, and shows the usage that waits for it", c.syncCommand(), list,
		command("resend <account> <report>", "Sends a report again, once you have seen that Stripe does not have it",
			"stripe resend acme tollgate_5c1d0e6f3b8a4d27905e1f6a",
			c.operation(reports.show, &ops.ResendReportInput{})),
		command("dismiss <account> <report> <amount>",
			"Forgets a report that Stripe has, or that you have billed another way",
			"stripe dismiss acme tollgate_5c1d0e6f3b8a4d27905e1f6a 1200",
			func(cmd *cobra.Command, args []string) error {
				report := ops.ReportRef{Account: args[0], Report: args[1]}
				return deletions.show(cmd, c, ops.DismissReportInput{ReportRef: report, Amount: args[2]})
			}),
	)
}

func (c *client) syncCommand() *cobra.Command {
	var input ops.SyncStripeInput
	cmd := command("sync",
		"Reads customers, subscriptions, invoices and payments from Stripe, and mends what was missed",
		"stripe sync", func(cmd *cobra.Command, _ []string) error {
			all, err := c.sync(input)
			warnOfEach(cmd, all.Warnings)
			if err != nil {
				return fmt.Errorf("%w; what was mended so far stays, and the command is safe to run again", err)
			}
			if len(all.Unlinked) > 0 && !c.asJSON {
				note(cmd, "no account has these subscribers: "+strings.Join(all.Unlinked, " ")+
					`; link each with "accounts update <account> --stripe-customer <ID>", `+
					"or sync with --create-accounts")
			}
			return syncs.printValue(cmd, c, all)
		})
	cmd.Flags().BoolVar(&input.CreateAccounts, "create-accounts", false,
		"Make an account for each subscriber who has none")
	return cmd
}

// sync runs a sync to its end, and adds up its parts.
func (c *client) sync(input ops.SyncStripeInput) (stripe.Synced, error) {
	all := stripe.Synced{Unlinked: []string{}, Warnings: []string{}}
	for {
		answer, err := call[stripe.Synced](c, input)
		if err != nil {
			return all, err
		}
		part := answer.value
		all.Read += part.Read
		all.Mended += part.Mended
		all.Linked += part.Linked
		all.Unlinked = append(all.Unlinked, part.Unlinked...)
		all.Warnings = append(all.Warnings, part.Warnings...)
		if part.Next == "" {
			slices.Sort(all.Unlinked)
			all.Unlinked = slices.Compact(all.Unlinked)
			return all, nil
		}
		input.Cursor = part.Next
	}
}
