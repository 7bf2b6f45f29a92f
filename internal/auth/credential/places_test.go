package credential

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// requestWith returns a request whose headers are given as lines.
func requestWith(method, target string, lines ...string) *http.Request {
	r := httptest.NewRequest(method, "https://api.example"+target, nil)
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Add(name, value)
	}
	return r
}

func basic(login string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(login))
}

// newReader returns a reader that looks in every place.
func newReader(t *testing.T, schemes ...string) *Reader {
	t.Helper()
	sessions, err := NewSessions("X-Session-Token", "sid", []string{"https://app.example"})
	rig.Must(t, err)
	return &Reader{Header: "X-Api-Key", Schemes: schemes, Query: "key", Subprotocol: "key.", Sessions: sessions}
}

func TestFirstCredentialIsTakenAndARepeatedOneRefused(t *testing.T) {
	for _, tc := range []struct {
		name, scheme, target string
		headers              []string
		// want is the credential, or the code of the refusal.
		want string
	}{
		{"nothing", "", "/", nil, ""},
		{"a bearer", "", "/", []string{"Authorization: bearer  a"}, "a"},
		{"the key header first", "", "/?key=c", []string{"Authorization: Bearer b", "X-Api-Key: a"}, "a"},
		{"an empty key header", "", "/?key=c", []string{"Authorization: Bearer b", "X-Api-Key: "}, "b"},
		{"a scheme that is not named", "", "/", []string{"Authorization: Token a"}, ""},
		{"a named scheme", "token", "/", []string{"Authorization: Token a"}, "a"},
		{"no scheme, unasked", "", "/", []string{"Authorization: a"}, ""},
		{"no scheme", "none", "/", []string{"Authorization: a"}, "a"},
		{"a key as the Basic user", "", "/", []string{basic("sk_live_a:")}, "sk_live_a"},
		{"the upstream's Basic login", "", "/", []string{basic("ann:password")}, ""},
		{"a key as the Basic password", "basic", "/", []string{basic("api:a-long-key")}, "a-long-key"},
		{"a filler as the Basic password", "basic", "/", []string{basic("a-long-key:x")}, "a-long-key"},
		{"the query", "", "/?x=1&k%65y=a+b%3D", []string{"Cookie: sid=b"}, "a+b="},
		{"a subprotocol", "", "/", []string{"Sec-WebSocket-Protocol: chat, key.a"}, "a"},
		{"the session header first", "", "/", []string{"X-Session-Token: a", "Cookie: sid=b"}, "a"},
		{"a cookie", "", "/", []string{"Cookie: theme=dark; sid=a"}, "a"},
		{"two key headers", "", "/", []string{"X-Api-Key: a", "X-Api-Key: a"}, "api_key_invalid"},
		{"two bearers", "", "/", []string{"Authorization: Bearer a", "Authorization: Bearer b"}, "api_key_invalid"},
		{"two parameters", "", "/?key=a&key=b", nil, "api_key_invalid"},
		{"two subprotocols", "", "/", []string{"Sec-WebSocket-Protocol: key.a,key.b"}, "api_key_invalid"},
		{"two cookies", "", "/", []string{"Cookie: sid=a; sid=b"}, "session_invalid"},
	} {
		r := requestWith("GET", tc.target, tc.headers...)
		found, err := newReader(t, strings.Fields(tc.scheme)...).In(r, r.URL)
		rig.Equal(t, tc.name, cmp.Or(codeOf(err), found.Value), tc.want)
	}
}

func codeOf(err error) string {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return p.Code
	}
	if err != nil {
		return err.Error()
	}
	return ""
}

func TestUpstreamGetsAllButTheCredential(t *testing.T) {
	for _, tc := range []struct {
		name, target string
		headers      []string
		wantTarget   string
		wantHeaders  []string
	}{
		{
			"in every place", "/?b=%2f&key=a&c",
			[]string{"X-Api-Key: a", "Authorization: Bearer a", "Sec-WebSocket-Protocol: key.a"},
			"/?b=%2f&c", nil,
		},
		{
			"beside the upstream's own", "/?key=b", []string{"X-Api-Key: a", "Authorization: Bearer b"},
			"/?key=b", []string{"Authorization: Bearer b"},
		},
		{
			"among subprotocols", "/", []string{"Sec-WebSocket-Protocol: chat, key.a, v2"},
			"/", []string{"Sec-WebSocket-Protocol: chat, v2"},
		},
		{"among cookies", "/", []string{"Cookie: sid=a; theme=dark"}, "/", []string{"Cookie: theme=dark"}},
		{"the only cookie, and the header", "/", []string{"Cookie: sid=a", "X-Session-Token: a"}, "/", nil},
	} {
		rd, r := newReader(t), requestWith("GET", tc.target, tc.headers...)
		sent := new(*r.URL)
		found, err := rd.In(r, sent)
		rig.Must(t, err)
		rd.Remove(r, sent, found)
		want := requestWith("GET", tc.wantTarget, tc.wantHeaders...)
		rig.Equal(t, tc.name+": headers", fmt.Sprint(r.Header), fmt.Sprint(want.Header))
		rig.Equal(t, tc.name+": the URI", r.RequestURI, tc.wantTarget)
		rig.Equal(t, tc.name+": the URI that was sent", sent.RequestURI(), tc.wantTarget)
	}
}

func TestKeyIsFoundAndRemovedThoughARewriteHasCopiedTheQuery(t *testing.T) {
	rd, sent := newReader(t), requestWith("GET", "/a?key=hunter2").URL
	r := requestWith("GET", "/index.php?_url="+url.QueryEscape(sent.RequestURI()))
	found, err := rd.In(r, sent)
	rig.Must(t, err)
	rig.Equal(t, "the key", found.Value, "hunter2")
	rd.Remove(r, sent, found)
	rig.Equal(t, "the URI", r.RequestURI, "/index.php?_url=%2Fa%3F")
}
