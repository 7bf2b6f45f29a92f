package cachecontrol

import (
	"net/http"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func restrictUnlessShared(h http.Header) {
	if !MayBeShared(h) {
		Restrict(h)
	}
}

func TestResponseIsPrivateUnlessItSaysThatItMayBeShared(t *testing.T) {
	for given, want := range map[string]string{
		"":                             "private",
		" , ":                          "private",
		"max-age=60":                   "private, max-age=60",
		"max-age=60\nmust-revalidate":  "private, max-age=60, must-revalidate",
		"no-cache":                     "private, no-cache",
		"no-store":                     "no-store",
		"max-age=60\nPrivate":          "private, max-age=60",
		`private="A, B", max-age=60`:   "private, max-age=60",
		`no-cache="a, public, b"`:      `private, no-cache="a, public, b"`,
		`x="a\", public, b"`:           `private, x="a\", public, b"`,
		"publicity, not-s-maxage=5":    "private, publicity, not-s-maxage=5",
		"public, private":              "private",
		"PUBLIC,max-age=60":            "PUBLIC,max-age=60",
		"max-age=5\ns-maxage=60":       "max-age=5\ns-maxage=60",
		`public, private="Set-Cookie"`: `public, private="Set-Cookie"`,
	} {
		h := http.Header{Header: strings.Split(given, "\n")}
		restrictUnlessShared(h)
		rig.Equal(t, given, strings.Join(h[Header], "\n"), want)
	}
}

func TestNoOtherHeaderOverridesPrivate(t *testing.T) {
	for _, tc := range []struct{ cacheControl, name, given, want string }{
		{"", "CDN-Cache-Control", "max-age=60", "private, no-store"},
		{"no-store", "Cloudflare-CDN-Cache-Control", "max-age=60", "private, no-store"},
		{"private", "Surrogate-Control", `max-age=60, content="ESI/1.0"`, `private, no-store, content="ESI/1.0"`},
		{"max-age=5", "X-Accel-Expires", "60", ""},
		{"", "Edge-Control", "cache-maxage=1h", ""},
		{"", "CDN-Cache-Control", "public, max-age=60", "public, max-age=60"},
		{"public", "CDN-Cache-Control", "max-age=60", "max-age=60"},
		{"s-maxage=5", "X-Accel-Expires", "60", "60"},
	} {
		h := http.Header{Header: {tc.cacheControl}}
		h.Set(tc.name, tc.given)
		restrictUnlessShared(h)
		rig.Equal(t, tc.name+" beside "+tc.cacheControl, h.Get(tc.name), tc.want)
	}
}

func TestResponseWithNoSuchHeaderIsMadePrivate(t *testing.T) {
	h := http.Header{"Content-Type": {"application/json"}}
	Restrict(h)
	rig.Equal(t, Header, strings.Join(h[Header], "\n"), "private")
}
