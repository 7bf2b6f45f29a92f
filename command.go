package tollgate

import (
	"io"
	"net/http"
	"sync"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/cli"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  appID,
		Usage: "<command>",
		Short: "Manages Tollgate's accounts, keys and limits",
		Long: `
Manages Tollgate through the admin endpoint of a running Caddy.

The endpoint is found as "caddy reload" finds it: from --address; or else from
the config given with --config, or a Caddyfile in the current directory; or else
from the CADDY_ADMIN environment variable; or else it is localhost:2019.`,
		CobraFunc: func(cmd *cobra.Command) {
			var endpoint adminClient
			flags := cmd.PersistentFlags()
			flags.StringVar(&endpoint.address, "address", "", "Address of the admin endpoint")
			flags.StringVarP(&endpoint.config, "config", "c", "", "Config file to read the address from")
			flags.StringVarP(&endpoint.adapter, "adapter", "a", "", "Name of the config adapter")
			cli.AddCommands(cmd, endpoint.send)
		},
	})
}

// adminClient reaches the admin endpoint that the command's flags lead to.
type adminClient struct {
	address, config, adapter string

	once sync.Once
	err  error
}

func (c *adminClient) send(method, path string, body io.Reader) (*http.Response, error) {
	c.once.Do(func() { c.err = c.findAddress() })
	if c.err != nil {
		return nil, c.err
	}
	return caddycmd.AdminAPIRequest(c.address, method, adminPrefix+path, nil, body)
}

func (c *adminClient) findAddress() error {
	if c.address != "" {
		return nil
	}
	config, file, _, err := caddycmd.LoadConfig(c.config, c.adapter)
	if err != nil {
		return err
	}
	address, err := caddycmd.DetermineAdminAPIAddress("", config, file, c.adapter)
	c.address = caddy.NewReplacer().ReplaceKnown(address, "")
	return err
}
