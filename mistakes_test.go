package tollgate_test

import (
	"net/url"
	"regexp"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestValidateWarnsOfMistakesAndNamesTheFix(t *testing.T) {
	t.Parallel()
	const jwks = "api_auth { jwt { jwks_url https://id.example.com; "
	for want, tc := range map[string]struct{ app, site string }{
		"no api_auth runs before api_billing": {"", "api_billing"},
		"no api_auth runs before api_meter":   {"", "handle /a { api_auth }; handle { api_meter }"},
		"no api_auth runs before api_limit":   {"", "route { api_limit { by key }; api_auth }"},
		"no api_auth runs before api_require": {"", "handle_errors { api_require }"},
		"api_auth runs before api_portal":     {"", "api_auth; handle /p/* { api_portal * }"},
		"route { api_console ...; try_files":  {"", "rewrite * /index.php; api_console /c/*"},
		"add api_meter":                       {"plan default { quota 5 day }", "api_auth"},
		"add api_limit":                       {"plan default { limit 5 1m }", "api_auth"},
		"add: plan default":                   {"plan pro", "api_auth"},
		"starts with whsec_":                  {"", "api_stripe_webhook /stripe { secret whsec_a sk_live_hunter2 }"},
		"set issuer":                          {"", jwks + "audience a } }"},
		"set audience":                        {"", jwks + "issuer a } }"},
		"request>headers>X-Api-Key delete":    {"", "api_auth { header x-api-key }"},
		"try_files, rewrite or uri":           {"", "rewrite * /index.php; api_auth /admin/*"},
		"": {
			"plan default { quota 5 day; limit 1 1s }",
			`@api not path /c/*; api_auth @api; api_auth { public /p/* /c/* }; api_limit
			handle /a { api_billing; api_meter }; handle /p/* { api_portal * }`,
		},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			c := rig.NewCaddy(t, new(rig.Upstream), rig.Config{App: tc.app, Site: tc.site})
			out := c.Output("", "validate", "--config", c.WriteConfig())
			warnings := regexp.MustCompile(`"warn".*"logger":"tollgate".*`).FindAllString(out, -1)
			rig.Equal(t, "warnings in "+out, len(warnings), min(len(want), 1))
			rig.Contains(t, strings.Join(warnings, ""), want)
			rig.Lacks(t, out, "hunter2")
		})
	}
}

func TestFiltersThatWarningsGiveKeepKeysOutOfTheLog(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "log; api_auth { header X-Api-Key; query key; subprotocol key. }")
	var health struct{ Warnings []string }
	c.Admin("GET", "health", "").Decode(&health)
	var filters []string
	for _, warning := range health.Warnings {
		filters = append(filters, regexp.MustCompile(`filter \{ (.*) } }`).FindStringSubmatch(warning)[1])
	}
	c.Config.Global = "log default { format filter { " + strings.Join(filters, "; ") + " } }"
	rig.Must(t, c.Reload())
	c.Admin("GET", "health", "").WantBody(`"warnings":[]`)
	header := []string{"X-Api-Key", acme, "Sec-WebSocket-Protocol", "key." + acme}
	c.Do(request{Path: "/last?key=" + acme, Header: header}).Want(200)
	rig.Eventually(t, "the request is logged", func() bool { return strings.Contains(c.Log(), "/last") })
	rig.Lacks(t, c.Log(), acme)
}

func TestCommandsSayWhatToTypeNext(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "api_auth")
	for command, want := range map[string]string{
		"credits add acme --amount 5":                          "--id order-7",
		"credits add acme --id a":                              "--amount 1000",
		"credits add acme --id a --amount 9.99":                "--amount 999",
		"accounts update acme --stripe-customer a@example.com": "starts with cus_",
	} {
		_, err := c.Exec(strings.Fields("tollgate " + command)...)
		rig.Fails(t, err, want)
	}
	for account, command := range map[string]string{
		"a": "credits add a --id x --amount 5", "b": "keys create --account b", "c": "accounts put c",
		"d": "invoices put d i --status paid", "e": "sessions create --account e --subject s",
	} {
		rig.Contains(t, c.Output("", strings.Fields("tollgate "+command)...), `created the account "`+account)
		rig.Lacks(t, c.Output("", strings.Fields("tollgate "+command)...), "created")
	}
	printed := c.Output("key,account\nsk_live_1,a\nsk_live_2,f\nsk_live_3,f", "tollgate", "keys", "import")
	rig.Contains(t, printed, "this import creates: 1")
}

func TestAnyAccountAndNameCanBeReached(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "api_auth")
	name := "می\u200cخواهم 👩\u200d💻\u200f\t" + strings.Repeat("語", 200)
	for _, id := range []string{"/", "//", "%2F", "a/b", "..", "{id}", "می\u200cخواهم"} {
		c.Tollgate("accounts", "put", id, "--name", name)
		c.Tollgate("invoices", "put", id, id, "--status", "paid")
		var account struct{ ID, Name string }
		c.Admin("GET", "accounts/"+strings.ReplaceAll(url.PathEscape(id), ".", "%2E"), "").Want(200).Decode(&account)
		rig.Equal(t, "the account", account.ID+" "+account.Name, id+" "+name)
	}
}
