package cli

import (
	"errors"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var operations = table[ops.Operation]{
	[]string{"ID", "ACCOUNT", "IDEMPOTENCY KEY", "METHOD", "PATH", "REQUEST ID", "STARTED", "CHARGED"},
	func(op ops.Operation) []string {
		return []string{
			op.ID, op.Account, op.IdempotencyKey, op.Method, op.Path, op.RequestID,
			formatTime(&op.StartedAt), formatInt(op.Charged),
		}
	},
}

var deletions = table[ops.Deleted]{
	[]string{"ID", "DELETED"},
	func(d ops.Deleted) []string { return []string{d.ID, formatBool(d.Deleted)} },
}

func (c *client) operationCommands() *cobra.Command {
	return group("operations", "Lists, answers and frees keyed requests whose outcome is unknown", c.resolveCommand(),
		command("list", "Lists the operations whose outcome is unknown", "operations list",
			c.operation(operations.list, &ops.ListOperationsInput{State: ops.StateUnknown, Paging: longPages})),
		command("delete <operation-id>", "Frees an operation's key, so that its next retry runs again",
			"operations delete op_0123456789abcdef0123456789abcdef",
			c.operation(deletions.show, &ops.FreeOperationInput{})),
	)
}

func (c *client) resolveCommand() *cobra.Command {
	response := ops.Resolution{Headers: make(map[string]ops.HeaderValues)}
	cmd := command("put <operation-id>", "Gives an operation that did run its response, which its retries then get",
		"operations put op_0123456789abcdef0123456789abcdef --status 201 --body-file charge.json --cost 1",
		func(cmd *cobra.Command, args []string) error {
			switch {
			case response.Status == 0:
				return errors.New("give the response's status, as in --status 200")
			case !utf8.ValidString(response.Body):
				return errors.New("the body must be text, in UTF-8")
			}
			return operations.show(cmd, c, ops.ResolveOperationInput{ID: args[0], Resolution: response})
		})
	flags := cmd.Flags()
	flags.IntVar(&response.Status, "status", 0, "The response's status (required)")
	flags.StringVar(&response.Body, "body", "", "Its body")
	flags.Var(parsed{"file", func(name string) error {
		body, err := os.ReadFile(name)
		response.Body = string(body)
		return err
	}}, "body-file", "A file with its body")
	cmd.MarkFlagsMutuallyExclusive("body", "body-file")
	flags.Var(parsed{"header", func(text string) error {
		name, value, ok := strings.Cut(text, ":")
		if !ok {
			return errors.New(`want a header such as "Location: /charges/7"`)
		}
		response.Headers[name] = append(response.Headers[name], strings.TrimSpace(value))
		return nil
	}}, "header", `A header such as "Location: /charges/7", repeated for more`)
	flags.Var(parsedInto("int", &response.Cost, whole("a cost is a whole number")),
		"cost", "What to charge the account (default: nothing)")
	return cmd
}
