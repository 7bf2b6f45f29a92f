package caddyconf

import (
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func errorOf[T any](_ T, err error) error { return err }

func TestValueThatCouldNeverWorkIsRefused(t *testing.T) {
	for _, tc := range []struct {
		good, bad error
		want      string
	}{
		{Lease(100 * time.Millisecond), Lease(99 * time.Millisecond), "lease must be from 100ms to 1h0m0s"},
		{Lease(time.Hour), Lease(time.Hour + 1), "lease must be from"},
		{NotNegative("wait", 0), NotNegative("wait", -1), "wait is negative"},
		{OneOf("by", "", "key", "ip"), OneOf("by", "IP", "key", "ip"), `by must be one of key, ip, not "IP"`},
		{Paths([]string{"/a", "*.php", "{vars.a}"}), Paths([]string{"/a", "b/*"}), `"b/*" can never match`},
		{Prefix(""), Prefix("portal"), "must be a path"},
		{Prefix("/portal"), Prefix("/portal/*"), "no wildcard"},
		{Token("key."), Token("a key"), "may have only letters"},
		{errorOf(Method("post")), errorOf(Method("PSOT")), `not "PSOT"`},
		{errorOf(Header("Tollgate-Cost")), errorOf(Header("X-Cost:")), "not the name of a header"},
		{errorOf(RequestHeader("X-Key")), errorOf(RequestHeader("tollgate-key")), "no client can set"},
		{errorOf(Each([]string{"GET"}, Method)), errorOf(Each([]string{"GET", "GOT", "PUT"}, Method)), `not "GOT"`},
		{
			errorOf(OneOfOrPlaceholder("by", "{a}", "ip")), errorOf(OneOfOrPlaceholder("by", "{a", "ip")),
			"one of ip, a {placeholder}",
		},
		{
			CheckPlaceholders("{http.tollgate.account}/{other}"), CheckPlaceholders("{http.tollgate.acount}"),
			"there is no placeholder {http.tollgate.acount}",
		},
	} {
		rig.Must(t, tc.good)
		rig.Fails(t, tc.bad, tc.want)
	}
}

func TestTextWhosePlaceholdersAreAllEmptyTellsNobodyApart(t *testing.T) {
	repl := caddy.NewEmptyReplacer()
	repl.Set("tenant", "acme")
	repl.Set("empty", "")
	repl.Set("sent", "{tenant}")
	for template, want := range map[string]string{
		"t-{tenant}": "t-acme", "{empty}/{tenant}": "/acme", "t-{empty}": "", "t-{unknown}": "", "{sent}": "{tenant}",
	} {
		rig.Equal(t, template, Expand(repl, template), want)
	}
}
