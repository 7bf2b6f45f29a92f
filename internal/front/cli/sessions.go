package cli

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var newSessions = table[ops.Session]{
	[]string{"ID", "EXPIRES", "TOKEN (shown only now)"},
	func(s ops.Session) []string { return []string{s.ID, formatTime(&s.ExpiresAt), s.Token} },
}

func (c *client) sessionCommands() *cobra.Command {
	var session ops.NewSession
	create := command("create", "Makes a session", "sessions create --account acme --subject user-7 --ttl 8h",
		func(cmd *cobra.Command, _ []string) error {
			if session.Account == "" || session.Subject == "" {
				return errors.New("say whose session it is, as in: --account acme --subject user-7")
			}
			return newSessions.showCreating(cmd, c, session.Account, ops.CreateSessionInput{NewSession: session})
		})
	create.Flags().StringVar(&session.Account, "account", "", "The account that it acts for (required)")
	create.Flags().StringVar(&session.Subject, "subject", "", "The user's ID (required)")
	create.Flags().StringVar(&session.Role, "role", "", "The user's role")
	create.Flags().StringSliceVar(&session.Scopes, "scopes", nil, "Scopes, separated by commas")
	ttlFlag(create, &session.TTL, "How long it lasts (default: 24h)")

	return group("sessions", "Makes, lists and ends sessions", create, c.listSessionsCommand(),
		c.deleteSessionsCommand())
}

var openSessions = table[ops.OpenSession]{
	[]string{"ID", "ACCOUNT", "SUBJECT", "ROLE", "SCOPES", "EXPIRES"},
	func(s ops.OpenSession) []string {
		return []string{s.ID, s.Account, s.Subject, s.Role, strings.Join(s.Scopes, ","), formatTime(&s.ExpiresAt)}
	},
}

var deletedSessions = table[ops.SessionsDeleted]{
	[]string{"DELETED"},
	func(d ops.SessionsDeleted) []string { return numbers(d.Deleted) },
}

func sessionFlags(filter *ops.SessionFilter, cmd *cobra.Command) *cobra.Command {
	textFlag(cmd, &filter.Account, "account", "The account whose sessions are meant")
	textFlag(cmd, &filter.Subject, "subject", "Only those of this user")
	return cmd
}

func (c *client) listSessionsCommand() *cobra.Command {
	var filter ops.SessionFilter
	return sessionFlags(&filter, command("list", "Lists an account's sessions", "sessions list --account acme",
		func(cmd *cobra.Command, _ []string) error {
			if filter.Account == nil {
				return errors.New("say whose sessions to list, as in: --account acme")
			}
			return openSessions.list(cmd, c, ops.ListSessionsInput{SessionFilter: filter, Paging: longPages})
		}))
}

func (c *client) deleteSessionsCommand() *cobra.Command {
	var filter ops.SessionFilter
	return sessionFlags(&filter, command("delete [session-id]",
		"Ends a session, or all of those of an account or a user",
		"sessions delete ses_0123456789abcdef0123456789abcdef\n"+
			"  caddy tollgate sessions delete --account acme --subject user-7",
		func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) == 0 && filter.Account != nil:
				return deletedSessions.show(cmd, c, ops.DeleteSessionsInput{SessionFilter: filter})
			case len(args) == 0 || filter != ops.SessionFilter{}:
				return errors.New("give either a session's ID, or --account and optionally --subject")
			case !strings.HasPrefix(args[0], "ses_"): // a token must not be in a URI, which Caddy logs
				return errors.New("give the session's ID, which starts with ses_, and not its token")
			default:
				return deletions.show(cmd, c, ops.DeleteSessionInput{ID: args[0]})
			}
		}))
}
