package cli

import (
	"errors"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

var newSessions = table[adminapi.Session]{
	[]string{"ID", "EXPIRES", "TOKEN (shown only now)"},
	func(s adminapi.Session) []string { return []string{s.ID, formatTime(&s.ExpiresAt), s.Token} },
}

func ttlFlag(cmd *cobra.Command, dst **adminapi.Duration, usage string) {
	cmd.Flags().Var(parsed{"duration", func(text string) error {
		ttl, err := adminapi.ParseDuration(text)
		*dst = &ttl
		return err
	}}, "ttl", usage)
}

func (c *client) sessionCommands() *cobra.Command {
	var session adminapi.NewSession
	create := command("create", "Makes a session", "sessions create --account acme --subject user-7 --ttl 8h",
		func(cmd *cobra.Command, _ []string) error {
			if session.Account == "" || session.Subject == "" {
				return errors.New("say whose session it is, as in: --account acme --subject user-7")
			}
			return c.mayCreate(cmd, session.Account, func() error { return newSessions.show(cmd, c, http.MethodPost, route("sessions"), session) })
		})
	create.Flags().StringVar(&session.Account, "account", "", "The account that it acts for (required)")
	create.Flags().StringVar(&session.Subject, "subject", "", "The user's ID (required)")
	create.Flags().StringVar(&session.Role, "role", "", "The user's role")
	create.Flags().StringSliceVar(&session.Scopes, "scopes", nil, "Scopes, separated by commas")
	ttlFlag(create, &session.TTL, "How long it lasts (default: 24h)")

	return group("sessions", "Makes and ends sessions", create,
		command("delete <session-id>", "Ends a session", "sessions delete ses_0123456789abcdef0123456789abcdef",
			func(cmd *cobra.Command, args []string) error {
				if !strings.HasPrefix(args[0], "ses_") { // a token must not be in a URI, which Caddy logs
					return errors.New("give the session's ID, which starts with ses_, and not its token")
				}
				return c.deleteOne("sessions")(cmd, args)
			}),
	)
}
