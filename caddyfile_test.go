package tollgate_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var update = flag.Bool("update", false, "rewrite the golden files")

func adapt(caddyfile string) ([]byte, error) {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	return config, err
}

// validate provisions a config as `caddy validate` does. It opens no store or port.
func validate(t *testing.T, config []byte) error {
	t.Helper()
	var parsed caddy.Config
	rig.Must(t, json.Unmarshal(config, &parsed))
	parsed.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{
		"default": {BaseLog: caddy.BaseLog{Level: "FATAL"}},
	}}
	parsed.StorageRaw = caddyconfig.JSON(map[string]string{"module": "file_system", "root": t.TempDir()}, nil)
	return caddy.Validate(&parsed)
}

func TestCaddyfilesAdaptToTheirGoldenJSON(t *testing.T) {
	t.Setenv("SECRET", "0123456789abcdef0123456789abcdef")
	files, err := filepath.Glob("testdata/adapt/*.caddyfile")
	rig.Must(t, err)
	rig.Equal(t, "there are files", len(files) > 0, true)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			caddyfile, err := os.ReadFile(file)
			rig.Must(t, err)
			config, err := adapt(string(caddyfile))
			rig.Must(t, err)
			var got bytes.Buffer
			rig.Must(t, json.Indent(&got, append(config, '\n'), "", "\t"))

			golden := strings.TrimSuffix(file, ".caddyfile") + ".json"
			if *update {
				rig.Must(t, os.WriteFile(golden, got.Bytes(), 0o600))
			}
			want, err := os.ReadFile(golden)
			rig.Must(t, err)
			rig.Equal(t, "JSON", got.String(), string(want))
			rig.Must(t, validate(t, want))
		})
	}
}

func TestBadDirectiveFailsTheLoadAndNamesTheCause(t *testing.T) {
	for _, tc := range []struct{ directive, want string }{
		{"api_auth { allow_publishible }", `unknown option "allow_publishible": the options here are allow_preflight`},
		{"api_auth { allow_publishable false }", "allow_publishable: too many arguments, at Caddyfile:3"},
		{"api_auth { header a; header b }", "header: given twice, at Caddyfile:4"},
		{"api_auth { header a { b } }", "takes no block"},
		{"api_meter { cost_field a..b }", "is not a path"},
		{"api_meter { cost_field a; cost_tokens }", "give only one of"},
		{"api_meter { cost_tokens { price a 1 } }", "want a model"},
		{"api_meter { cost_tokens { price a 1 1,5 } }", "not a number of credits"},
		{"api_meter { cost_tokens { price a*b 1 1 } }", "only at its end"},
		{"api_meter { cost_tokens { price a 1 1; price a 2 2 } }", "a is given twice"},
		{"api_limit { in_flight 0 }", "above zero"},
		{"api_portal", "needs a matcher"},
		{"api_portal /p/* { docs_url javascript:1 }", "docs_url must start with"},
		{"api_portal /p/* { max_keys 1001 }", "max_keys must be from"},
		{"api_console /c/* { url example.com }", "url must start with"},
		{"api_auth { header }", "needs a value"},
		{"api_auth { header Tollgate-Key }", "no client can set"},
		{"api_auth { header a:b }", "not the name of a header"},
		{"api_auth { scheme a:b }", "only letters, digits"},
		{"api_auth { subprotocol key= }", "only letters, digits"},
		{"api_auth { jwt { token_type logout+jwt } }", "not a type of access token"},
		{"api_auth { public health }", "can never match"},
		{"api_auth sk_live_x", "too many arguments"},
		{"api_require { type secrit }", `not "secrit"`},
		{"api_require { scope a,b }", "no space or comma"},
		{"api_require { environment prod }", "live or sandbox"},
		{"api_limit 0 1m", "from 1 to 1000000000000 requests, not 0, at Caddyfile:2"},
		{"api_limit { limit 0 1m }", "not 0, at Caddyfile:3"},
		{"api_limit { limt 1 1m }", `unknown option "limt"`},
		{"api_limit 100", "such as: 100 1m"},
		{"api_limit 1m 100", `"1m" is not a number`},
		{"api_limit 100 60", `"60" is not a duration`},
		{"api_limit 1 0s", "window must be"},
		{"api_limit 1 1m { limit 2 60s }", "two limits have the window"},
		{"api_limit 1 1m { cost 2 }", "could never pass"},
		{"api_limit { cost 0 }", "above zero"},
		{"api_limit { by {http.tollgate.acount} }", "no placeholder {http.tollgate.acount}"},
		{"api_limit { by keys }", "by must be one of"},
		{"api_limit { default admin 1 1m }", `not "admin"`},
		{"api_limit 1 1m { default secret 1 1m }", "would never apply"},
		{"api_limit { on_store_error open }", "local, allow, deny"},
		{"api_guard { block_ip 10.0.0 }", "not an IP address"},
		{"api_guard { login { username basic } }", "needs a path"},
		{"api_guard { login /a { username email } }", "json:<field>"},
		{"api_scraper_guard { min_variation NaN }", "above 0 and at most 1"},
		{"api_meter -1", "not a whole number"},
		{"api_meter 1000000001", "cost must be from 0 to"},
		{"api_meter { charge_on ok }", "not a status"},
		{"api_usage", "needs a matcher"},
		{"api_billing { grace -1d }", "not a duration"},
		{"api_idempotency { ttl 0s }", "longer than zero"},
		{"api_idempotency { lease 1ms }", "lease must be from 100ms"},
		{"api_idempotency { methods PSOT }", `not "PSOT"`},
		{"api_idempotency { scope acount }", "scope must be one of"},
		{"api_idempotency { on_mismatch 409 }", "422, 400, replay"},
		{"api_idempotency { release_on 5x }", `"5x" is not a status`},
		{"api_idempotency { release_on none 500 }", "none alone"},
		{"api_idempotency { release_on 2xx }", "cannot name a success"},
		{"api_idempotency { max_request_size 1GiB }", "max_request_size must be from 1 to"},
		{"api_idempotency { max_response_size generous }", "not a size"},
	} {
		_, err := adapt(":1 {\n" + rig.Lines(tc.directive) + "\n}")
		rig.Fails(t, err, tc.want, "at Caddyfile:")
	}
}

func TestBadGlobalOptionFailsTheLoadAndNamesTheCause(t *testing.T) {
	t.Setenv("EMPTY", "")
	for _, tc := range []struct{ option, want string }{
		{"stor embedded", `unknown option "stor"`},
		{"store postgres x", `want "embedded [<dir>]" or "redis <url>"`},
		{"store embedded; store embedded", "store: given twice, at Caddyfile:4"},
		{"store embedded { timeout 1s }", `unknown option "timeout"`},
		{"store redis redis://:hunter2@h:x", "the Redis URL must look like"},
		{"store redis redis://:{env.EMPTY}@h", "{env.EMPTY} is empty"},
		{"store redis redis://h { prefix a{b} }", "prefix must be"},
		{"store redis redis://h { mode ring }", "mode must be one of"},
		{"store redis redis://h { mode sentinel }", "needs ?master_name="},
		{"errors xml", "problem, flat, stripe, openai, anthropic or caddy, at Caddyfile:3"},
		{"default_scopes jwt a", "secret or publishable"},
		{"plan a { limit 0 1m }", "not 0, at Caddyfile:4"},
		{"plan a { quota 5 week }", `not 5 for a "week"`},
		{"plan a { quota 5 monthly }", `"quota 5 cycle", at Caddyfile:4`},
		{"events webhook http://h { batch 501 }", "batch must be from 1 to 500"},
		{"events kafka k:9092 { topic t }", "add --with github.com/caddy-tollgate/tollgate/kafka"},
		{"events webhook http://h", "the secret is empty"},
		{"events webhook http://h { secret hunter2 }", "at least 16 bytes in base64"},
		{"events webhook h?hunter2 { secret a }", "must start with http"},
		{"events webhook http://h { types usage }", `no type "usage"`},
		{"plan a { stripe_price p }; plan b { stripe_price q p }", "the plans a and b both have"},
		{"plan a { stripe_price prod_1 }", "is a product"},
		{"plan a { low_quota 10% }", "low_quota needs a quota"},
		{"plan a { quota 5 cycle; low_quota 5 }", "can never fall"},
		{"key a hunter2 { quota 5 cycle }", "for a day or a month"},
		{"pack a 5", "needs a stripe_price"},
		{"pack a 0 { stripe_price p }", "its credits must be from 1"},
		{"stripe { meter m }", "needs an api_key"},
		{"stripe { api_key pk_hunter2 }", "is a publishable key"},
		{"stripe { api_key hunter2; api_url api.stripe.com }", "api_url must be"},
		{"stripe { api_key hunter2; meter mtr_1 }", "and not its ID"},
		{"stripe { api_key hunter2; report_every 1d }", "report_every must be from"},
		{"plan a { spend_limit 5 }", "so it needs: postpaid"},
		{"plan a { max_stored 0 }", "not a size above zero"},
		{"plan a { max_stored 2PiB }", "max_stored"},
		{"plan a; plan a", "a is given twice"},
		{"key hunter2", "want an account and a secret"},
		{"key a hunter2 more", "too many arguments"},
		{"key a hunter2 { type jwt }", "secret or publishable"},
		{"key a sk_live_hunter2 { type publishable }", "prefix says type secret"},
		{"key a {env.EMPTY}", "{env.EMPTY} is empty"},
		{`key a ""`, "the secret is empty"},
		{"key a sha256:hunter2", "64 hexadecimal digits"},
		{"key a hunter2; key b hunter2", "key number 2: it has the same secret"},
	} {
		config, err := adapt("{\ntollgate {\n" + rig.Lines(tc.option) + "\n}\n}")
		if err == nil {
			err = validate(t, config)
		}
		rig.Fails(t, err, tc.want)
		rig.Lacks(t, err.Error(), "hunter2")
	}
}

func jsonConfig(app, handlers string) string {
	return `{"apps": {"tollgate": {` + app + `}, ` +
		`"http": {"servers": {"api": {"listen": [":1"], "routes": [{"handle": [` + handlers + `]}]}}}}}`
}

func TestBadJSONFailsTheLoadAndNamesTheCause(t *testing.T) {
	const one, two = `"limits": [{"requests": 1, "window": "1m"}]`, `"limits": [{"requests": 2, "window": "1m"}]`
	for _, tc := range []struct{ app, handlers, want string }{
		{
			`"store": {"redis": {"url": "redis://h"}}`,
			`{"handler": "api_idempotency", "max_response_size": 16777216}`,
			"timeout to be at least 1s",
		},
		{"", `{"handler": "api_auth", "jwt": {"secret": "thirty-one bytes is one too few"}}`, "at least 32 bytes"},
		{"", `{"handler": "api_auth", "jwt": {"secret": "a", "jwks_url": "https://h"}}`, "give one of"},
		{"", `{"handler": "api_auth", "jwt": {"public_key": "key.pem"}}`, "not in PEM"},
		{"", `{"handler": "api_auth", "session": {"redis_prefix": "s:"}}`, "needs the Redis store"},
		{"", `{"handler": "api_auth", "session": {"trusted_origins": ["example.com"]}}`, "scheme is required"},
		{`"erors": "flat"`, "", `unknown field "erors"`},
		{`"store": {"embedded": {}, "redis": {"url": "redis://h"}}`, "", "not both"},
		{"", `{"handler": "api_limit", "limits": [{"window": "1m"}]}`, "not 0"},
		{"", `{"handler": "api_limit", "cost": -1}`, "cost must be from 1"},
		{"", `{"handler": "api_portal", "logo": "go.mod"}`, "is not a PNG"},
		{"", `{"handler": "api_billing", "grace": -1}`, "grace is negative"},
		{"", `{"handler": "api_idempotency", "on_unknown": "retry"}`, "hold, release"},
		{"", `{"handler": "api_limit"}, {"handler": "api_limit", "name": "default", ` + one + `}`, `named "default"`},
		{
			"",
			`{"handler": "api_limit", "name": "x", ` + one + `}, {"handler": "api_limit", "name": "x", ` + two + `}`,
			`named "x" but have different limits`,
		},
	} {
		rig.Fails(t, validate(t, []byte(jsonConfig(tc.app, tc.handlers))), tc.want)
	}
}

func TestUnnamedLimitsInJSONKeepApartOverAReload(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "PROXY")
	route := func(path string) string {
		return `{"match": [{"path": ["` + path + `"]}],
			"handle": [{"handler": "api_limit", "limits": [{"requests": 1, "window": "1h"}]}]}`
	}
	load := func() {
		rig.NewClient(t, "http://"+c.AdminAddr).Do(request{
			Method: "POST", Path: "/config/apps/http/servers/srv0/routes",
			Header: []string{"Cache-Control", "must-revalidate"},
			Body:   `{"handle": [{"handler": "vars"}]}`,
		}).Want(200)
		c.AwaitHandover()
	}
	rig.NewClient(t, "http://"+c.AdminAddr).Do(request{
		Method: "PATCH", Path: "/config/apps/http/servers/srv0/routes",
		Body: "[" + route("/a") + "," + route("/b") + "]",
	}).Want(200)
	c.AwaitHandover()
	c.Do(request{Path: "/a"}).Want(200)
	load()
	c.Do(request{Path: "/a"}).Want(429)
	c.Do(request{Path: "/b"}).Want(200)
}
