// Command caddy is Caddy with its standard modules and Tollgate, as xcaddy
// would build it.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddy-tollgate/tollgate"
)

func main() {
	caddycmd.Main()
}
