package credential

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// The schemes that are not read as a word and a token.
const (
	basicScheme = "basic"
	noScheme    = "none"
)

// SubprotocolHeader lists the subprotocols that a WebSocket's client offers.
const SubprotocolHeader = "Sec-Websocket-Protocol"

func (rd *Reader) inAuthorization(r *http.Request) Credential {
	values := r.Header["Authorization"]
	if len(values) == 0 {
		return Credential{}
	}
	switch scheme, token, hasScheme := strings.Cut(values[0], " "); {
	case strings.EqualFold(scheme, basicScheme):
		return Credential{Value: rd.inBasic(r), source: fromBasic}
	case strings.EqualFold(scheme, "Bearer"), slices.Contains(rd.Schemes, strings.ToLower(scheme)):
		return Credential{Value: strings.TrimLeft(token, " "), source: fromAuthorization}
	case !hasScheme && slices.Contains(rd.Schemes, noScheme):
		return Credential{Value: values[0], source: fromAuthorization}
	default:
		return Credential{}
	}
}

// inBasic returns the key among Basic credentials. APIs that take a key there have it as the
// user name or as the password, and a filler such as "api" or "x" as the other.
func (rd *Reader) inBasic(r *http.Request) string {
	switch user, password, _ := r.BasicAuth(); {
	case auth.HasPrefix(user):
		return user
	case !slices.Contains(rd.Schemes, basicScheme):
		return ""
	case auth.HasPrefix(password) || len(password) > len(user):
		return password
	default:
		return user
	}
}

// inQuery falls back on the URL that the client sent, since a rewrite can replace the query.
func (rd *Reader) inQuery(u, sent *url.URL) (values []string) {
	if rd.Query == "" {
		return nil
	}
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		if value := rd.parameterValue(pair); value != "" {
			values = append(values, value)
		}
	}
	if len(values) == 0 && u != sent {
		return rd.inQuery(sent, sent)
	}
	return values
}

// parameterValue returns "" for a pair of any other name than ours.
func (rd *Reader) parameterValue(pair string) string {
	if name, value, _ := strings.Cut(pair, "="); unescape(name) == rd.Query {
		return unescape(value)
	}
	return ""
}

// removeParameter leaves the rest of the query byte for byte, since it may be signed.
func (rd *Reader) removeParameter(u, sent *url.URL, value string) {
	var removed []string
	for _, each := range [...]*url.URL{sent, u} {
		each.RawQuery = strings.Join(slices.DeleteFunc(strings.Split(each.RawQuery, "&"), func(pair string) bool {
			if rd.parameterValue(pair) != value {
				return false
			}
			removed = append(removed, pair)
			return true
		}), "&")
	}
	if u.RawQuery == sent.RawQuery || len(removed) == 0 {
		return
	}
	// A rewrite can have copied the whole query into a value, as _url={uri} does.
	u.RawQuery = strings.NewReplacer(url.QueryEscape(removed[0]), "", removed[0], "").Replace(u.RawQuery)
}

// unescape leaves a + as it is: keys in base64 have one far more often than a space.
func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// Subprotocols returns the subprotocols that a request offers which carry a credential.
func (rd *Reader) Subprotocols(h http.Header) []string {
	if rd.Subprotocol == "" {
		return nil
	}
	return slices.DeleteFunc(offered(h), func(name string) bool { return rd.subprotocolValue(name) == "" })
}

func (rd *Reader) inSubprotocols(h http.Header) (values []string) {
	for _, name := range rd.Subprotocols(h) {
		values = append(values, rd.subprotocolValue(name))
	}
	return values
}

func (rd *Reader) subprotocolValue(name string) string {
	if value, ours := strings.CutPrefix(name, rd.Subprotocol); ours {
		return unescape(value)
	}
	return ""
}

func (rd *Reader) removeSubprotocol(h http.Header, value string) {
	if rd.Subprotocol == "" {
		return
	}
	kept := slices.DeleteFunc(offered(h), func(name string) bool { return rd.subprotocolValue(name) == value })
	if len(kept) == 0 {
		delete(h, SubprotocolHeader)
		return
	}
	h[SubprotocolHeader] = []string{strings.Join(kept, ", ")}
}

func offered(h http.Header) []string {
	isSeparator := func(r rune) bool { return r == ',' || r == ' ' || r == '\t' }
	return strings.FieldsFunc(strings.Join(h[SubprotocolHeader], ","), isSeparator)
}
