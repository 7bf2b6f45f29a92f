package exchange

import (
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
)

const requestIDHeader = "X-Request-Id"

var ownHeaders = []string{requestIDHeader, limitHeader, remainingHeader, resetHeader}

// ownHeaders returns the names of the response headers that we set for this request alone.
func (x *Exchange) ownHeaders() []string {
	if x.limits.shown {
		return ownHeaders
	}
	return ownHeaders[:1] // only the request's ID
}

// IsOurHeader reports whether an upstream could read name as a Tollgate-* header. CGI
// and its heirs do not tell a hyphen from an underscore or a dot.
func IsOurHeader(name string) bool {
	const prefix = "tollgate"
	if len(name) <= len(prefix) {
		return false
	}
	separator := name[len(prefix)]
	isSeparator := separator == '-' || separator == '_' || separator == '.'
	return isSeparator && strings.EqualFold(name[:len(prefix)], prefix)
}

// HasOurHeader reports whether IsOurHeader is true of a name in h, or in a list of names.
func HasOurHeader(h http.Header, list string) bool {
	for name := range strings.SplitSeq(list, ",") {
		if IsOurHeader(strings.TrimSpace(name)) {
			return true
		}
	}
	for name := range h {
		if IsOurHeader(name) {
			return true
		}
	}
	return false
}

func deleteOurHeaders(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return IsOurHeader(name) })
}

// removeForgeries undoes each way in which a client could set or remove a header of ours.
func removeForgeries(r *http.Request) {
	deleteOurHeaders(r.Header)
	if r.Trailer != nil && r.Body != nil {
		deleteOurHeaders(r.Trailer)
		r.Body = trailerFilter{ReadCloser: r.Body, trailer: r.Trailer}
	}
	// The proxy drops every header that Connection names.
	removeFromList(r.Header, "Connection", func(name string) bool {
		return IsOurHeader(name) || strings.EqualFold(name, requestIDHeader)
	})
}

// removeFromList removes names from a header that lists them, and the header if none is left.
func removeFromList(h http.Header, header string, unwanted func(name string) bool) {
	for i, list := range h[header] {
		if strings.Contains(list, ",") || unwanted(list) {
			names := slices.DeleteFunc(strings.Split(list, ","), func(name string) bool {
				return unwanted(strings.TrimSpace(name))
			})
			h[header][i] = strings.Join(names, ",")
		}
	}
	if len(h[header]) == 1 && h[header][0] == "" {
		delete(h, header)
	}
}

// trailerFilter removes forged trailers, which arrive at the end of the body.
type trailerFilter struct {
	io.ReadCloser
	trailer http.Header
}

func (f trailerFilter) Read(p []byte) (int, error) {
	n, err := f.ReadCloser.Read(p)
	if err != nil {
		deleteOurHeaders(f.trailer)
	}
	return n, err
}
