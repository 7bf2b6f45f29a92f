// Package e2e holds the tests of faults, fleets and real clients. It is a module of
// its own so that what they depend on is no dependency of the plugin.
package e2e

import (
	"os"
	"testing"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddy-tollgate/tollgate"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestMain(m *testing.M) {
	rig.CollectRarely()
	rig.Main(m, caddycmd.Main)
}

const (
	acme    = "sk_live_acme"
	acmeKey = "key acme " + acme + "; "
)

type request = rig.Request

// start starts a Caddy that knows the key above, with api_auth and then site.
func start(t *testing.T, store, site string) *rig.Caddy {
	t.Helper()
	return rig.StartCaddy(t, rig.Config{Store: store, App: acmeKey, Site: "api_auth; " + site})
}

func keyed(path, body string) request { return request{Path: path, Key: acme, Idem: path, Body: body} }

func unknownOperations(c *rig.Caddy) []ops.Operation {
	var page ops.Page[ops.Operation]
	c.Admin("GET", "operations?state=unknown", "").Want(200).Decode(&page)
	return page.Items
}

// retry repeats a request for as long as the answer says to.
func retry(t *testing.T, c *rig.Caddy, r request) (resp *rig.Response) {
	t.Helper()
	rig.Eventually(t, "the answer is final", func() bool {
		resp = c.Do(r)
		return resp.Header.Get("Retry-After") == ""
	})
	return resp
}

func readFile(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(name)
	rig.Must(t, err)
	return data
}
