package cli

import (
	"errors"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var operations = table[api.Operation]{
	[]string{"ID", "ACCOUNT", "IDEMPOTENCY KEY", "METHOD", "PATH", "REQUEST ID", "STARTED", "CHARGED"},
	func(op api.Operation) []string {
		return []string{op.ID, op.Account, op.IdempotencyKey, op.Method, op.Path, op.RequestID, formatTime(&op.StartedAt), formatInt(op.Charged)}
	},
}

var deletions = table[api.Deleted]{
	[]string{"ID", "DELETED"},
	func(d api.Deleted) []string { return []string{d.ID, formatBool(d.Deleted)} },
}

// deleteOne deletes what its one argument names, in the given collection.
func (c *client) deleteOne(collection string) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		return deletions.show(cmd, c, http.MethodDelete, route(collection, args[0]), nil)
	}
}

func (c *client) operationCommands() *cobra.Command {
	return group("operations", "Lists, answers and frees keyed requests whose outcome is unknown", c.resolveCommand(),
		command("list", "Lists the operations whose outcome is unknown", "operations list",
			func(cmd *cobra.Command, _ []string) error {
				return operations.list(cmd, c, route("operations"), url.Values{"state": {"unknown"}})
			}),
		command("delete <operation-id>", "Frees an operation's key, so that its next retry runs again",
			"operations delete op_0123456789abcdef0123456789abcdef", c.deleteOne("operations")),
	)
}

func (c *client) resolveCommand() *cobra.Command {
	response := api.Resolution{Headers: make(map[string]api.HeaderValues)}
	cmd := command("put <operation-id>", "Gives an operation that did run its response, which its retries then get",
		"operations put op_0123456789abcdef0123456789abcdef --status 201 --body-file charge.json --cost 1",
		func(cmd *cobra.Command, args []string) error {
			switch {
			case response.Status == 0:
				return errors.New("give the response's status, as in --status 200")
			case !utf8.ValidString(response.Body):
				return errors.New("the body must be text, in UTF-8")
			}
			return operations.show(cmd, c, http.MethodPut, route("operations", args[0]), response)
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
		if response.Headers[name] = append(response.Headers[name], strings.TrimSpace(value)); !ok {
			return errors.New(`want a header such as "Location: /charges/7"`)
		}
		return nil
	}}, "header", `A header such as "Location: /charges/7", repeated for more`)
	flags.Var(parsed{"int", func(text string) (err error) {
		if response.Cost, err = strconv.ParseInt(text, 10, 64); err != nil {
			return errors.New("a cost is a whole number")
		}
		return nil
	}}, "cost", "What to charge the account (default: nothing)")
	return cmd
}
