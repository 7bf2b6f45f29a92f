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
	var link ops.NewLink
	return linkFlags(&link, command("portal-link <account>",
		"Makes a link that signs one person in to an account's portal",
		"accounts portal-link acme", func(cmd *cobra.Command, args []string) error {
			return links.show(cmd, c, ops.CreatePortalLinkInput{Account: args[0], NewLink: link})
		}))
}

func (c *client) consoleLinkCommand() *cobra.Command {
	var link ops.NewLink
	return linkFlags(&link, command("console-link", "Makes a link that signs one person in to the console",
		"console-link --subject support", func(cmd *cobra.Command, _ []string) error {
			return links.show(cmd, c, ops.CreateConsoleLinkInput{NewLink: link})
		}))
}
