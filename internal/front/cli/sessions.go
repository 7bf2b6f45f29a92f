package cli

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var newSessions = table[api.Session]{
	[]string{"ID", "EXPIRES", "TOKEN (shown only now)"},
	func(s api.Session) []string { return []string{s.ID, formatTime(&s.ExpiresAt), s.Token} },
}

func ttlFlag(cmd *cobra.Command, dst **api.Duration, usage string) {
	cmd.Flags().Var(parsed{"duration", func(text string) error {
		ttl, err := api.ParseDuration(text)
		*dst = &ttl
		return err
	}}, "ttl", usage)
}

func (c *client) sessionCommands() *cobra.Command {
	var session api.NewSession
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

	return group("sessions", "Makes, lists and ends sessions", create, c.listSessionsCommand(), c.deleteSessionsCommand())
}

var openSessions = table[api.OpenSession]{
	[]string{"ID", "ACCOUNT", "SUBJECT", "ROLE", "SCOPES", "EXPIRES"},
	func(s api.OpenSession) []string {
		return []string{s.ID, s.Account, s.Subject, s.Role, strings.Join(s.Scopes, ","), formatTime(&s.ExpiresAt)}
	},
}

var deletedSessions = table[api.SessionsDeleted]{
	[]string{"DELETED"},
	func(d api.SessionsDeleted) []string { return []string{strconv.Itoa(d.Deleted)} },
}

// ownerFlags choose the sessions of an account, or of one of its people.
type ownerFlags struct{ account, subject *string }

func (f *ownerFlags) addTo(cmd *cobra.Command) *cobra.Command {
	textFlag(cmd, &f.account, "account", "The account whose sessions are meant")
	textFlag(cmd, &f.subject, "subject", "Only those of this user")
	return cmd
}

func (f *ownerFlags) query() url.Values {
	return given(map[string]*string{"account": f.account, "subject": f.subject})
}

func (c *client) listSessionsCommand() *cobra.Command {
	var owner ownerFlags
	return owner.addTo(command("list", "Lists an account's sessions", "sessions list --account acme", func(cmd *cobra.Command, _ []string) error {
		if owner.account == nil {
			return errors.New("say whose sessions to list, as in: --account acme")
		}
		return openSessions.list(cmd, c, route("sessions"), owner.query())
	}))
}

func (c *client) deleteSessionsCommand() *cobra.Command {
	var owner ownerFlags
	return owner.addTo(command("delete [session-id]", "Ends a session, or all of those of an account or a user",
		"sessions delete ses_0123456789abcdef0123456789abcdef\n  caddy tollgate sessions delete --account acme --subject user-7",
		func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) == 0 && owner.account != nil:
				return deletedSessions.show(cmd, c, http.MethodDelete, route("sessions")+"?"+owner.query().Encode(), nil)
			case len(args) == 0 || len(owner.query()) > 0:
				return errors.New("give either a session's ID, or --account and optionally --subject")
			case !strings.HasPrefix(args[0], "ses_"): // a token must not be in a URI, which Caddy logs
				return errors.New("give the session's ID, which starts with ses_, and not its token")
			default:
				return c.deleteOne("sessions")(cmd, args)
			}
		}))
}
