package cli

import (
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

var operations = table[adminapi.Operation]{
	[]string{"ID", "ACCOUNT", "IDEMPOTENCY KEY", "METHOD", "PATH", "REQUEST ID", "STARTED"},
	func(op adminapi.Operation) []string {
		return []string{op.ID, op.Account, op.IdempotencyKey, op.Method, op.Path, op.RequestID, formatTime(&op.StartedAt)}
	},
}

var deletions = table[adminapi.Deleted]{
	[]string{"ID", "DELETED"},
	func(d adminapi.Deleted) []string { return []string{d.ID, formatBool(d.Deleted)} },
}

// deleteOne deletes what its one argument names, in the given collection.
func (c *client) deleteOne(collection string) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		return deletions.show(cmd, c, http.MethodDelete, route(collection, args[0]), nil)
	}
}

func (c *client) operationCommands() *cobra.Command {
	return group("operations", "Lists and frees keyed requests whose outcome is unknown",
		command("list", "Lists the operations whose outcome is unknown", "operations list",
			func(cmd *cobra.Command, _ []string) error {
				return operations.list(cmd, c, route("operations"), url.Values{"state": {"unknown"}})
			}),
		command("delete <operation-id>", "Frees an operation's key, so that its next retry runs again",
			"operations delete op_0123456789abcdef0123456789abcdef", c.deleteOne("operations")),
	)
}
