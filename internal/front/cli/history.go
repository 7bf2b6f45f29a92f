package cli

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var refusals = table[refusal.Record]{
	[]string{"TIME", "REQUEST ID", "STATUS", "CODE", "ACCOUNT", "KEY ID", "IP", "METHOD", "PATH", "MESSAGE"},
	func(r refusal.Record) []string {
		return []string{
			formatTime(&r.Time), r.RequestID, strconv.Itoa(r.Status), r.Code,
			r.Account, r.KeyID, r.IP, r.Method, r.Path, r.Message,
		}
	},
}

func (c *client) refusalsCommand() *cobra.Command {
	input := ops.ListRefusalsInput{Paging: longPages}
	cmd := c.withCSV(command("refusals", "Lists refused requests and why they were, latest first",
		"refusals --account acme --last 20", c.operation(refusals.list, &input)))
	textFlag(cmd, &input.Account, "account", "List only this account's")
	textFlag(cmd, &input.RequestID, "request-id", "Show the request that had this X-Request-Id")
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
		return []string{
			formatTime(&e.Time), cmp.Or(actor, e.Actor.Via), e.Actor.IP,
			e.Action, e.Account, e.Target, string(e.Details),
		}
	},
}

func (c *client) auditCommand() *cobra.Command {
	input := ops.ListAuditInput{Paging: longPages}
	cmd := c.withCSV(command("audit", "Lists admin changes and who made them, latest first",
		"audit --account acme --last 20", c.operation(auditEntries.list, &input)))
	textFlag(cmd, &input.Account, "account", "List only the changes to this account")
	c.mostFlag(cmd, "last", "List only this many")
	return cmd
}
