// Package cli holds the `caddy tollgate` commands, which call the operations through the admin API.
package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/front/inert"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	callTimeout   = time.Minute
	maxAnswerSize = 64 << 20
)

// Send makes a request of the admin API. An answer that is not a success is an
// error whose text ends with the answer's body, as Caddy's own client has it.
type Send func(method, path string, body io.Reader) (*http.Response, error)

// client is what the commands share.
type client struct {
	send          Send
	asJSON, asCSV bool
	// most, unless zero, is how much of a list to print.
	most int
}

// AddCommands adds every command to root.
func AddCommands(root *cobra.Command, send Send) {
	c := &client{send: send}
	root.PersistentFlags().BoolVar(&c.asJSON, "json", false, "Print JSON, not a table")
	asGroup(root,
		c.accountCommands(), c.invoiceCommands(), c.creditCommands(), c.usageCommand(), c.summaryCommand(),
		c.statementsCommand(),
		c.stripeCommands(), c.keyCommands(), c.sessionCommands(), c.limitCommands(), c.operationCommands(),
		c.refusalsCommand(), c.auditCommand(), c.blockCommands(), c.shadowCommands(), c.eventCommands(),
		c.consoleLinkCommand(), c.healthCommand(), c.exportCommand(), c.importCommand())
}

func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	return asGroup(&cobra.Command{Use: name, Short: short}, commands...)
}

// asGroup makes a misspelt command an error. Cobra would print help, and exit with 0.
func asGroup(cmd *cobra.Command, commands ...*cobra.Command) *cobra.Command {
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	cmd.AddCommand(commands...)
	return cmd
}

// command returns a command that takes the arguments named in use.
func command(use, short, example string, run action) *cobra.Command {
	return &cobra.Command{
		Use:     use,
		Short:   short,
		Example: "  caddy tollgate " + example,
		RunE:    run,
		Args: func(cmd *cobra.Command, args []string) error {
			if least := strings.Count(use, "<"); len(args) < least || len(args) > least+strings.Count(use, "[") {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			return nil
		},
	}
}

// action is what a command does, with its arguments.
type action = func(cmd *cobra.Command, args []string) error

// operation returns the action of a command that only calls an operation, and has show print the answer. input
// points to what the command's flags fill in. The command's arguments are the parameters of the route's path.
func (c *client) operation(show func(*cobra.Command, *client, any) error, input any) action {
	return func(cmd *cobra.Command, args []string) error {
		fields := reflect.ValueOf(input).Elem()
		for i, field := range api.FieldsIn(api.InPath, fields.Type()) {
			fields.FieldByIndex(field.Index).SetString(args[i])
		}
		return show(cmd, c, fields.Interface())
	}
}

// reply is an operation's answer. --json prints the JSON as it came, with any fields that a T lacks.
type reply[T any] struct {
	value T
	json  []byte
}

// call carries out the operation that takes an input, and that answers with a T.
func call[T any](c *client, input any) (reply[T], error) { return callForPage[T](c, input, "") }

// callForPage takes the cursor of a list's page, or "".
func callForPage[T any](c *client, input any, cursor string) (reply[T], error) {
	type result struct {
		answer reply[T]
		err    error
	}
	done := make(chan result, 1)
	go func() {
		answer, err := exchange[T](c, input, cursor)
		done <- result{answer, err}
	}()
	select {
	case r := <-done:
		return r.answer, r.err
	case <-time.After(callTimeout):
		return reply[T]{}, fmt.Errorf("no answer from Caddy in %s; a change may or may not have been made", callTimeout)
	}
}

// exchange is callForPage with no bound on its time.
func exchange[T any](c *client, input any, cursor string) (answer reply[T], err error) {
	body, err := c.open(input, cursor)
	if err != nil {
		return answer, err
	}
	defer body.Close()
	answer.json, err = io.ReadAll(io.LimitReader(body, maxAnswerSize))
	if err != nil {
		return answer, err
	}
	err = json.Unmarshal(answer.json, &answer.value)
	return answer, err
}

// open sends an operation its input, and returns the body of a success.
func (c *client) open(input any, cursor string) (io.ReadCloser, error) {
	request, err := api.NewRequest(input)
	if err != nil {
		return nil, err
	}
	if cursor != "" {
		request.Query.Set("cursor", cursor)
	}
	resp, err := c.send(request.Method, request.Target(), request.Body)
	if err != nil {
		return nil, explain(err)
	}
	return resp.Body, nil
}

// failure is the JSON body of an answer that is not a success.
type failure []byte

func (f failure) details() (refusal problem.Details) {
	_ = json.Unmarshal(f, &refusal) // an answer of Caddy's own has no details
	return refusal
}

func (f failure) Error() string {
	return inert.Text(cmp.Or(f.details().Detail, string(bytes.TrimSpace(f))))
}

// explain reduces an error from Send to what the user needs of it.
func explain(err error) error {
	if _, body, ok := strings.Cut(err.Error(), "{"); ok && json.Valid([]byte("{"+body)) {
		return failure("{" + body)
	}
	if strings.HasPrefix(err.Error(), "performing request") {
		return fmt.Errorf("%w (is Caddy running? --address or CADDY_ADMIN names its admin endpoint)", err)
	}
	return err
}
