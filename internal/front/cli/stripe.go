package cli

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

var stripePages = table[api.StripePage]{[]string{"URL"}, func(p api.StripePage) []string { return []string{p.URL} }}

var reports = table[api.Report]{
	[]string{"ACCOUNT", "ID", "AMOUNT", "SINCE", "STATE", "CUSTOMER", "ERROR"},
	func(r api.Report) []string {
		return []string{r.Account, r.ID, formatInt(r.Amount), formatTime(&r.Since), r.State, r.Customer, r.Error}
	},
}

var syncs = table[stripe.Synced]{
	[]string{"READ", "MENDED", "LINKED", "UNLINKED"},
	func(s stripe.Synced) []string {
		return []string{strconv.Itoa(s.Read), strconv.Itoa(s.Mended), strconv.Itoa(s.Linked), strconv.Itoa(len(s.Unlinked))}
	},
}

func (c *client) checkoutCommand() *cobra.Command {
	var body api.Checkout
	cmd := command("checkout <account>", "Makes a page in Stripe on which an account can buy a plan or a pack",
		"accounts checkout acme --plan pro --success-url https://example.com/thanks", func(cmd *cobra.Command, args []string) error {
			return stripePages.show(cmd, c, http.MethodPost, route("accounts", args[0], "checkout"), body)
		})
	cmd.Flags().StringVar(&body.Plan, "plan", "", "The plan to subscribe to")
	cmd.Flags().StringVar(&body.Pack, "pack", "", "The pack of credits to buy")
	cmd.Flags().StringVar(&body.Price, "price", "", "One of the plan's prices (default: its first)")
	cmd.Flags().BoolVar(&body.Guest, "guest", false, "Sell the pack on a page that shows nothing of the account's customer")
	cmd.Flags().StringVar(&body.SuccessURL, "success-url", "", "Where the buyer goes after paying (required)")
	cmd.Flags().StringVar(&body.CancelURL, "cancel-url", "", "Where the page's back button leads")
	return cmd
}

func (c *client) billingPortalCommand() *cobra.Command {
	var body api.BillingPortal
	cmd := command("billing-portal <account>", "Makes a page in Stripe for an account's cards, invoices and subscription",
		"accounts billing-portal acme --return-url https://example.com/account", func(cmd *cobra.Command, args []string) error {
			return stripePages.show(cmd, c, http.MethodPost, route("accounts", args[0], "billing_portal"), body)
		})
	cmd.Flags().StringVar(&body.ReturnURL, "return-url", "", "Where the page's back button leads (required)")
	return cmd
}

func (c *client) stripeCommands() *cobra.Command {
	var account *string
	list := c.withCSV(command("reports", "Lists the postpaid usage that Stripe is not known to have", "stripe reports",
		func(cmd *cobra.Command, _ []string) error {
			return reports.list(cmd, c, route("stripe", "reports"), given(map[string]*string{"account": account}))
		}))
	textFlag(list, &account, "account", "Only this account's")
	return group("stripe", "Syncs with Stripe, and shows the usage that waits for it", c.syncCommand(), list,
		command("resend <account> <report>", "Sends a report again, once you have seen that Stripe does not have it",
			"stripe resend acme tollgate_5c1d0e6f3b8a4d27905e1f6a", func(cmd *cobra.Command, args []string) error {
				return reports.show(cmd, c, http.MethodPost, route("accounts", args[0], "reports", args[1], "resend"), nil)
			}),
		command("dismiss <account> <report> <amount>", "Forgets a report that Stripe has, or that you have billed another way",
			"stripe dismiss acme tollgate_5c1d0e6f3b8a4d27905e1f6a 1200", func(cmd *cobra.Command, args []string) error {
				return deletions.show(cmd, c, http.MethodDelete, route("accounts", args[0], "reports", args[1])+"?amount="+url.QueryEscape(args[2]), nil)
			}),
	)
}

func (c *client) syncCommand() *cobra.Command {
	var body api.Sync
	cmd := command("sync", "Reads customers, subscriptions, invoices and payments from Stripe, and mends what was missed", "stripe sync",
		func(cmd *cobra.Command, _ []string) error {
			all, err := c.sync(body)
			if warn(cmd, all.Warnings...); err != nil {
				return fmt.Errorf("%w; what was mended so far stays, and the command is safe to run again", err)
			}
			if len(all.Unlinked) > 0 && !c.asJSON {
				note(cmd, "no account has these subscribers: "+strings.Join(all.Unlinked, " ")+
					`; link each with "accounts update <account> --stripe-customer <ID>", or sync with --create-accounts`)
			}
			return syncs.printValue(cmd, c, all)
		})
	cmd.Flags().BoolVar(&body.CreateAccounts, "create-accounts", false, "Make an account for each subscriber who has none")
	return cmd
}

// sync adds up the parts of one.
func (c *client) sync(body api.Sync) (stripe.Synced, error) {
	all := stripe.Synced{Unlinked: []string{}, Warnings: []string{}}
	for {
		var part stripe.Synced
		answer, err := c.call(http.MethodPost, route("stripe", "sync"), body)
		if err == nil {
			err = json.Unmarshal(answer, &part)
		}
		all.Read, all.Mended, all.Linked = all.Read+part.Read, all.Mended+part.Mended, all.Linked+part.Linked
		all.Unlinked, all.Warnings = append(all.Unlinked, part.Unlinked...), append(all.Warnings, part.Warnings...)
		if body.Cursor = part.Next; err != nil || part.Next == "" {
			slices.Sort(all.Unlinked)
			all.Unlinked = slices.Compact(all.Unlinked)
			return all, err
		}
	}
}
