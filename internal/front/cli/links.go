package cli

import (
	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var links = table[ops.Link]{
	[]string{"URL", "EXPIRES"},
	func(l ops.Link) []string { return []string{l.URL, formatTime(&l.ExpiresAt)} },
}

func linkFlags(link *ops.NewLink, cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&link.Subject, "subject", "", "Who is to use it, for the audit")
	return cmd
}

func (c *client) portalLinkCommand() *cobra.Command {
	var input ops.CreatePortalLinkInput
	return linkFlags(&input.NewLink, command("portal-link <account>",
		"Makes a link that signs one person in to an account's portal",
		"accounts portal-link acme", c.operation(links.show, &input)))
}

func (c *client) consoleLinkCommand() *cobra.Command {
	var input ops.CreateConsoleLinkInput
	return linkFlags(&input.NewLink, command("console-link", "Makes a link that signs one person in to the console",
		"console-link --subject support", c.operation(links.show, &input)))
}
