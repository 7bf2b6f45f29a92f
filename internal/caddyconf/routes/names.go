package routes

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Names keeps the counts of unnamed directives apart. It names each by its text and its
// place among identical directives, which are the same after a reload and on every node.
type Names map[string]int

func (n Names) next(text string) string {
	n[text]++
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x-%d", sum[:6], n[text])
}

// OfHandler names a handler that is being provisioned.
func (n Names) OfHandler(ctx caddy.Context, handler caddy.Module) string {
	// Servers are provisioned in no fixed order, so each counts for itself.
	var server string
	if srv, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		server = srv.Name()
	}
	return n.next(server + "\x00" + string(caddyconfig.JSON(handler, nil)))
}

// NameDirective returns a function that names the directive which h is about to parse.
// Here its matcher is known too, so that a new directive beside it does not shift its name.
func NameDirective(h httpcaddyfile.Helper) func() string {
	var words []string
	for h.Next() {
		words = append(words, h.Val())
	}
	h.Reset()

	const stateKey = "tollgate.names"
	names, ok := h.State[stateKey].(Names)
	if !ok {
		names = make(Names)
		h.State[stateKey] = names
	}
	return func() string {
		// Named routes are parsed first, and with a state of their own.
		taken := caddyconfig.JSON(h.Option("named_routes"), nil)
		for {
			if name := names.next(strings.Join(words, "\x00")); !bytes.Contains(taken, []byte(`"`+name+`"`)) {
				return name
			}
		}
	}
}
