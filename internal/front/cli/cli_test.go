package cli_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/cli"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// lastRequest runs a command while Caddy is out, and returns the last request that the command has tried.
func lastRequest(t *testing.T, line string) (request string) {
	t.Helper()
	errOut := errors.New("no Caddy")
	root := &cobra.Command{SilenceErrors: true, SilenceUsage: true}
	cli.AddCommands(root, func(method, path string, body io.Reader) (*http.Response, error) {
		request = method + " " + path
		if body != nil {
			data, err := io.ReadAll(body)
			request = fmt.Sprintf("%s %s", request, data)
			return nil, errors.Join(errOut, err)
		}
		return nil, errOut
	})
	root.SetArgs(strings.Fields(line))
	rig.Fails(t, root.Execute(), errOut.Error())
	return request
}

func TestArgumentsAndFlagsReachTheirPlacesInTheRequest(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"accounts get a":                       "GET /accounts/a",
		"accounts update a --spend-limit 5":    `PATCH /accounts/a {"spend_limit":5}`,
		"accounts suspend a":                   `PATCH /accounts/a {"suspended":true}`,
		"accounts restore a":                   `PATCH /accounts/a {"suspended":false}`,
		"accounts delete a --force":            "DELETE /accounts/a?force=true",
		"accounts drop-responses a":            "DELETE /accounts/a/responses",
		"accounts portal-link a --subject s":   `POST /accounts/a/portal_link {"subject":"s"}`,
		"accounts checkout a --plan p":         `POST /accounts/a/checkout {"plan":"p","success_url":""}`,
		"accounts billing-portal a":            `POST /accounts/a/billing_portal {"return_url":""}`,
		"invoices list a":                      "GET /accounts/a/invoices?limit=1000",
		"credits list a":                       "GET /accounts/a/credits?limit=1000",
		"stripe resend a r":                    "POST /accounts/a/reports/r/resend",
		"stripe dismiss a r 7":                 "DELETE /accounts/a/reports/r?amount=7",
		"keys list --account a":                "GET /keys?account=a&limit=1000",
		"keys get key_1":                       "GET /keys/key_1",
		"keys update key_1 --name n":           `PATCH /keys/key_1 {"name":"n"}`,
		"keys rotate key_1 --overlap 1h":       `POST /keys/key_1/rotate {"overlap":"1h"}`,
		"keys revoke key_1":                    "DELETE /keys/key_1",
		"blocks delete b":                      "DELETE /blocks/b",
		"operations delete o":                  "DELETE /operations/o",
		"operations put o --status 1 --cost 2": `PUT /operations/o {"status":1,"cost":2}`,
		"events redrive --sink s":              `POST /events/redrive {"sink":"s"}`,
	} {
		rig.Equal(t, line, lastRequest(t, line), want)
	}
}
