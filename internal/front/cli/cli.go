// Package cli holds the `caddy tollgate` commands, which call the operations through the admin API.
package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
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
func command(use, short, example string, run func(cmd *cobra.Command, args []string) error) *cobra.Command {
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

// call carries out the operation that takes an input, and returns the operation's answer in JSON.
func (c *client) call(input any) ([]byte, error) {
	request, err := api.NewRequest(input)
	if err != nil {
		return nil, err
	}
	return c.exchangeInTime(request)
}

func (c *client) exchangeInTime(request api.Request) ([]byte, error) {
	type result struct {
		answer []byte
		err    error
	}
	done := make(chan result, 1)
	go func() {
		answer, err := c.exchange(request)
		done <- result{answer, err}
	}()
	select {
	case r := <-done:
		return r.answer, r.err
	case <-time.After(callTimeout):
		return nil, fmt.Errorf("no answer from Caddy in %s; a change may or may not have been made", callTimeout)
	}
}

func (c *client) exchange(request api.Request) ([]byte, error) {
	resp, err := c.send(request.Method, request.Target(), request.Body)
	if err != nil {
		return nil, explain(err)
	}
	defer resp.Body.Close()
	return io.ReadAll(io.LimitReader(resp.Body, maxAnswerSize))
}

// failure is the JSON body of an answer that is not a success.
type failure []byte

func (f failure) details() (refusal problem.Details) {
	_ = json.Unmarshal(f, &refusal) // an answer of Caddy's own has no details
	return refusal
}

func (f failure) Error() string {
	return printable(cmp.Or(f.details().Detail, string(bytes.TrimSpace(f))))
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
