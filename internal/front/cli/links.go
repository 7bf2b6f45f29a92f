package cli

import (
	"net/http"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var links = table[api.Link]{[]string{"URL", "EXPIRES"}, func(l api.Link) []string { return []string{l.URL, formatTime(&l.ExpiresAt)} }}

func (c *client) linkCommand(use, short, example string, path func(args []string) string) *cobra.Command {
	var body api.NewLink
	cmd := command(use, short, example, func(cmd *cobra.Command, args []string) error {
		return links.show(cmd, c, http.MethodPost, path(args), body)
	})
	cmd.Flags().StringVar(&body.Subject, "subject", "", "Who is to use it, for the audit")
	return cmd
}

func (c *client) portalLinkCommand() *cobra.Command {
	return c.linkCommand("portal-link <account>", "Makes a link that signs one person in to an account's portal", "accounts portal-link acme",
		func(args []string) string { return route("accounts", args[0], "portal_link") })
}

func (c *client) consoleLinkCommand() *cobra.Command {
	return c.linkCommand("console-link", "Makes a link that signs one person in to the console", "console-link --subject support",
		func([]string) string { return route("console_link") })
}
