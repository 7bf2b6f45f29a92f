package cli

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
)

var refusals = table[refusal.Record]{
	[]string{"TIME", "REQUEST ID", "STATUS", "CODE", "ACCOUNT", "KEY ID", "IP", "METHOD", "PATH", "MESSAGE"},
	func(r refusal.Record) []string {
		return []string{formatTime(&r.Time), r.RequestID, strconv.Itoa(r.Status), r.Code, r.Account, r.KeyID, r.IP, r.Method, r.Path, r.Message}
	},
}

func (c *client) refusalsCommand() *cobra.Command {
	var account, requestID *string
	cmd := c.withCSV(command("refusals", "Lists refused requests and why they were, latest first", "refusals --account acme --last 20",
		func(cmd *cobra.Command, _ []string) error {
			return refusals.list(cmd, c, route("refusals"), given(map[string]*string{"account": account, "request_id": requestID}))
		}))
	textFlag(cmd, &account, "account", "List only this account's")
	textFlag(cmd, &requestID, "request-id", "Show the request that had this X-Request-Id")
	c.mostFlag(cmd, "last", "List only this many")
	return cmd
}

var auditEntries = table[audit.Entry]{
	[]string{"TIME", "ACTOR", "IP", "ACTION", "ACCOUNT", "TARGET", "DETAILS"},
	func(e audit.Entry) []string {
		actor := strings.TrimSpace(e.Actor.Account + " " + cmp.Or(e.Actor.KeyID, e.Actor.Subject))
		if e.Made != "" {
			e.Target += " > " + e.Made
		}
		return []string{formatTime(&e.Time), cmp.Or(actor, e.Actor.Via), e.Actor.IP, e.Action, e.Account, e.Target, string(e.Details)}
	},
}

func (c *client) auditCommand() *cobra.Command {
	var account *string
	cmd := c.withCSV(command("audit", "Lists admin changes and who made them, latest first", "audit --account acme --last 20",
		func(cmd *cobra.Command, _ []string) error {
			return auditEntries.list(cmd, c, route("audit"), given(map[string]*string{"account": account}))
		}))
	textFlag(cmd, &account, "account", "List only the changes to this account")
	c.mostFlag(cmd, "last", "List only this many")
	return cmd
}
