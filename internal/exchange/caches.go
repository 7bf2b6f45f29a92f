package exchange

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/caddy-tollgate/tollgate/internal/exchange/cachecontrol"
)

// callerHeaders are the request headers that tell one credential from every other, as a Vary header lists them.
var callerHeaders = []string{"Tollgate-Account", "Tollgate-Key-Id", "Tollgate-Subject"}

// varyByCaller is for a cache plugin that runs after api_auth. That cache sees no credential, and has
// stored the response by the time that we could make it private, so it must keep a copy for each caller.
func (x *Exchange) varyByCaller(h http.Header) {
	if x.Settings.CachePlugin {
		h.Add("Vary", strings.Join(callerHeaders, ", "))
	}
}

// keepFromCaches makes a refusal private, and the response to a known caller, before its header is sent.
//
// It does so wherever the credential was. Even an Authorization header is no sign to a cache: nginx
// ignores it, and Caddy's cache plugins look for it only after we have taken it off the request.
func (w *frontWriter) keepFromCaches() {
	x := w.x
	if w.restricted || w != &x.front || !x.Caller.Known() && x.refusal == nil {
		return
	}
	w.restricted = true
	h := w.Header()
	// On a refusal, public is the word of a header directive, which was meant for the upstream's responses.
	private := x.refusal != nil || !cachecontrol.MayBeShared(h)
	if private {
		cachecontrol.Restrict(h, x.values.of(cachecontrol.Private))
	}
	if !x.Settings.CachePlugin {
		return
	}
	removeFromList(h, "Vary", func(name string) bool { return slices.Contains(callerHeaders, name) })
	h["Vary"] = slices.DeleteFunc(h["Vary"], func(line string) bool { return line == "" })
	if len(h["Vary"]) == 0 {
		delete(h, "Vary")
	}
	// Those plugins store even a private response that varies so, and would file it under no credential at all.
	if private && httpguts.HeaderValuesContainsToken(h["Vary"], "Authorization") {
		cachecontrol.ForbidStoring(h)
	}
}
