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

// keepFromCaches makes a refusal private, and the response to a known caller too, before the header is sent.
//
// It does so wherever the credential was. Even an Authorization header is no sign to a cache: nginx
// ignores it, and Caddy's cache plugins look for that header only after we have taken it off the request.
func (w *frontWriter) keepFromCaches() {
	x := w.x
	isForOneCaller := x.Caller.Known() || x.refusal != nil
	if w.restricted || !w.isOutermost() || !isForOneCaller {
		return
	}
	w.restricted = true
	h := w.Header()
	// On a refusal, "public" comes from a header directive that was meant for the upstream's responses.
	private := x.refusal != nil || !cachecontrol.MayBeShared(h)
	if private {
		cachecontrol.Restrict(h)
	}
	if !x.Settings.CachePlugin {
		return
	}
	removeFromList(h, "Vary", func(name string) bool { return slices.Contains(callerHeaders, name) })
	h["Vary"] = slices.DeleteFunc(h["Vary"], func(line string) bool { return line == "" })
	if len(h["Vary"]) == 0 {
		delete(h, "Vary")
	}
	// Cache plugins store even a private response that varies by Authorization, and would file it under
	// no credential at all.
	if private && httpguts.HeaderValuesContainsToken(h["Vary"], "Authorization") {
		cachecontrol.ForbidStoring(h)
	}
}
