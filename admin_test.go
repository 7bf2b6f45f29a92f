package tollgate_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// tollgateJSON runs a command with --json, and decodes what it prints.
func tollgateJSON[T any](t *testing.T, c *rig.Caddy, args ...string) (v T) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(c.Tollgate(append(args, "--json")...)), &v))
	return v
}

// squeeze reduces a table's padding to single spaces.
func squeeze(table string) string { return strings.Join(strings.Fields(table), " ") }

func TestKeyCommands(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", chain)
		key := tollgateJSON[ops.Key](t, c, "keys", "create", "--account", "initech", "--name", "web shop",
			"--environment", "sandbox", "--scopes", "a,b", "--limit", "2/1d", "--expires-at", "2999-01-01")
		rig.Equal(t, "passed", passing(c, 3, request{Key: key.Secret}), 2)

		listed := c.Tollgate("keys", "list", "--account", "initech")
		rig.Contains(t, squeeze(listed), "ID ACCOUNT NAME",
			key.ID+" initech web shop secret sandbox a,b - 2/24h active 2999-01-01T00:00:00Z 20")
		rig.Lacks(t, listed+c.Tollgate("keys", "get", key.ID, "--json"), key.Secret, "hash", "globex")

		rig.Contains(t, squeeze(c.Tollgate("limits", "get", "--key", key.ID)), "default key - 2/24h 0 20")
		rig.Contains(t, squeeze(c.Tollgate("limits", "reset", "--key", key.ID)), "default key - 2/24h 2 -")
		c.Do(request{Key: key.Secret}).Want(200)

		updated := c.Tollgate("keys", "update", key.ID, "--limit", "none", "--expires-at", "never", "--role", "clerk")
		rig.Contains(t, squeeze(updated), "web shop secret sandbox a,b clerk - active -")
		printed := strings.Fields(c.Tollgate("keys", "rotate", key.ID))
		successorID, successor := printed[len(printed)-3], printed[len(printed)-1]
		c.Do(request{Key: key.Secret}).WantCode(401, "api_key_expired")
		c.Do(request{Key: successor}).Want(200)

		_, err := c.Exec("tollgate", "keys", "revoke", successor)
		rig.Fails(t, err, "not the key itself")
		rig.Contains(t, c.Tollgate("keys", "revoke", successorID), "revoked")
		c.Do(request{Key: successor}).WantCode(401, "api_key_revoked")
		rig.Lacks(t, c.Log(), successor)
	})
}

func TestAccountAndInvoiceCommands(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "plan pro { limit 5 1h }", chain)
		for _, id := range []string{"..", "a/b?c#d %2F", "Ünï"} {
			rig.Equal(t, "ID", tollgateJSON[ops.Account](t, c, "accounts", "put", id).ID, id)
		}
		rig.Equal(t, "accounts", len(tollgateJSON[ops.Page[ops.Account]](t, c, "accounts", "list").Items), 3)

		c.Tollgate("accounts", "put", "acme", "--name", "Acme Ltd", "--stripe-customer", "cus_1")
		c.Tollgate("accounts", "update", "acme", "--plan", "pro")
		c.Tollgate("accounts", "suspend", "acme")
		rig.Contains(t, squeeze(c.Tollgate("accounts", "get", "acme")), "acme Acme Ltd pro yes yes cus_1")
		c.Do(request{Key: acme}).Want(402)
		c.Tollgate("accounts", "restore", "acme")
		c.Do(request{Key: acme}).Want(200)
		rig.Contains(t, squeeze(c.Tollgate("limits", "get", "--account", "acme")),
			"default plan live 5/1h 3 20", "default plan sandbox 5/1h 5 -")

		c.Tollgate("invoices", "put", "acme", "2020/1", "--status", "open", "--due-at", "2020-01-31")
		rig.Contains(t, squeeze(c.Tollgate("accounts", "put", "acme")), "acme - - yes no -")
		c.Do(request{Key: acme}).Want(402)
		c.Tollgate("invoices", "put", "acme", "2020/1", "--status", "paid")
		rig.Contains(t, squeeze(c.Tollgate("invoices", "list", "acme")), "2020/1 paid 2020-01-31T00:00:00Z")
		c.Do(request{Key: acme}).Want(200)
	})
}

func TestLimitsOfAnAddress(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "api_limit 1 1h { name login }; api_limit 9 1h { by global }; PROXY")
	rig.Equal(t, "passed", passing(c, 2, request{}), 1)
	rig.Equal(t, "windows", squeeze(c.Tollgate("limits", "reset", "--ip", "::ffff:127.0.0.1")),
		"NAME BY ENVIRONMENT LIMIT REMAINING RESET login ip - 1/1h 1 -")
	c.Do(request{}).Want(200)
}

func TestCommandsFindTheEndpointAsReloadDoes(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", chain)
	list := func(args ...string) error {
		_, err := c.Exec(append([]string{"tollgate", "accounts", "list"}, args...)...)
		return err
	}
	rig.Must(t, list())

	c.Env = []string{"CADDY_ADMIN=" + rig.FreeAddr(t)}
	rig.Fails(t, list(), "is Caddy running?")
	rig.Must(t, list("--address", c.AdminAddr))
	rig.Must(t, list("--config", c.WriteConfig()))
	rig.Must(t, os.Rename(c.WriteConfig(), filepath.Join(c.Dir, "Caddyfile")))
	rig.Must(t, list())
}

func TestCommandsFailWithTheCause(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", chain)
	for args, want := range map[string]string{
		"keys lst":                            `unknown command "lst"`,
		"accounts get":                        "usage: caddy tollgate accounts get <account>",
		"accounts suspend nobody":             "Error: There is no such account.",
		"keys create":                         "with --account",
		"keys create --account a --limit 100": "such as 100/1m",
		"limits get":                          "give one of",
	} {
		_, err := c.Exec(append([]string{"tollgate"}, strings.Fields(args)...)...)
		rig.Fails(t, err, want)
	}
}

func TestListsComeInPages(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", chain)
		for range 5 {
			c.CreateKey(`{"account": "acme"}`)
		}
		for size := 1; size <= 5; size++ {
			seen := make(map[string]bool)
			for cursor, more := "", true; more; more = cursor != "" {
				var page ops.Page[ops.Key]
				c.Admin("GET", fmt.Sprintf("keys?limit=%d&cursor=%s", size, cursor), "").Want(200).Decode(&page)
				rig.Equal(t, "the page is too long", len(page.Items) > size, false)
				for _, k := range page.Items {
					rig.Equal(t, "listed twice", seen[k.ID], false)
					seen[k.ID] = true
				}
				cursor = page.Next
			}
			rig.Equal(t, "keys, the config's included", len(seen), 9)
		}
	})
}

func TestBadAdminInputChangesNothing(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", chain)
	key := "keys/" + c.CreateKey(`{"account": "initech"}`).ID
	var listed ops.Page[ops.Key]
	c.Admin("GET", "keys?account=globex", "").Decode(&listed)
	inConfig := "keys/" + listed.Items[0].ID
	state := func() string { return c.Admin("GET", "keys", "").Body + c.Admin("GET", "accounts", "").Body }
	before := state()
	withOrigin := func(origin string) string {
		return `{"account": "a", "type": "publishable", "allowed_origins": ["` + origin + `"]}`
	}

	for _, tc := range []struct {
		method, path, body string
		status             int
		want               string
	}{
		{"POST", "keys", `{"account": "a", "scope": ["x"]}`, 400, `unknown field \"scope\"`},
		{"POST", "keys", `{"account": "a"} {}`, 400, "goes on after"},
		{"POST", "keys", `{"account": "a"`, 400, "not valid JSON"},
		{"POST", "keys", `[]`, 400, "must be a JSON object"},
		{"POST", "keys", `{"account": 7}`, 400, "account cannot be"},
		{"POST", "keys", `{"account": "a\nb"}`, 400, "not printable"},
		{"POST", "keys", "{\"account\": \"a\xff\"}", 400, "not UTF-8"},
		{"POST", "keys", `{"account": "acme "}`, 400, "ends with a space"},
		{"POST", "keys", `{"account": "` + strings.Repeat("a", 256) + `"}`, 400, "the most is 255"},
		{"POST", "keys", `{"account": "a", "type": "jwt"}`, 400, "secret or publishable"},
		{"POST", "keys", `{"account": "a", "scopes": ["a,b"]}`, 400, "no space or comma"},
		{"POST", "keys", `{"account": "a", "limits": [{"requests": 0, "window": "1m"}]}`, 400, "from 1 to"},
		{"POST", "keys", `{"account": "a", "limits": [{"requests": 1, "window": "soon"}]}`, 400, "not a duration"},
		{"POST", "keys", `{"account": "a", "limits": [{"limit": 1, "window": "1m"}]}`, 400, "unknown field"},
		{"POST", "keys", `{"account": "a", "expires_at": "tomorrow"}`, 400, "RFC 3339"},
		{"POST", "keys", `{"account": "a", "expires_at": "0001-01-01T00:00:00Z"}`, 400, "year 1970"},
		{"POST", "keys", `{"account": "a", "expires_at": "2099-01-01T00:00:00+24:00"}`, 400, "time zone"},
		{"POST", "keys", `{"name": "` + strings.Repeat("a", 1<<20) + `"}`, 413, "request_too_large"},
		{"PATCH", key, `{"quota": {"per": "day"}}`, 400, "quota must be such as"},
		{"PATCH", key, `{"quota": {"amount": 1, "per": "week"}}`, 400, "day or month"},
		{"PATCH", key, `{"quota": {"amount": -1, "per": "day"}}`, 400, "from 0 to"},
		{"PATCH", key, `{"allowed_ips": ["192.0.2"]}`, 400, "not an IP address"},
		{"PATCH", key, `{"allowed_origins": ["https://a.test"]}`, 400, "for publishable keys"},
		{"POST", "keys", withOrigin("example.com"), 400, "not an origin"},
		{"POST", "keys", withOrigin("https://*example.com"), 400, "not an origin"},
		{"POST", "keys", withOrigin("https://a.test/shop"), 400, "with no path"},
		{"PATCH", key, `{"metadata": {"a b": "c"}}`, 400, "ASCII letters"},
		{"PATCH", key, `{"metadata": {"a": "b\r\nC: d"}}`, 400, "not printable"},
		{"PATCH", key, `{"metadata": {"a": 1}}`, 400, "cannot be the JSON number"},
		{"PATCH", "accounts/initech", `{"metadata": {"a_b": "", "A-B": ""}}`, 400, "one header"},
		{"PATCH", key, `{"environment": "sandbox"}`, 400, "cannot change"},
		{"PATCH", key, `{"last_used_at": null}`, 400, "unknown field"},
		{"POST", key + "/rotate", `{"overlap": "-1h"}`, 400, "not a duration"},
		{"DELETE", inConfig, "", 409, "kept in the config"},
		{"POST", inConfig + "/rotate", "", 409, "kept in the config"},
		{"DELETE", "keys/key_unknown", "", 404, "no such key"},
		{"GET", "keys?acount=acme", "", 400, "unknown query parameter"},
		{"GET", "keys?account=", "", 400, "account is empty"},
		{"GET", "keys?account=a;b", "", 400, "query is not valid"},
		{"DELETE", "keys/sk_live_x", "", 400, "rotate that key"},
		{"GET", "keys?limit=1001", "", 400, "from 1 to 1000"},
		{"GET", "keys?cursor=!", "", 400, "cursor"},
		{"PATCH", "accounts/nobody", `{"suspended": true}`, 404, "no such account"},
		{"PUT", "accounts/a", `{"plan": "gold"}`, 400, `no plan named \"gold\"`},
		{"PUT", "accounts/a%00b", `{}`, 400, "not printable"},
		{"PUT", "accounts/a/invoices/1", `{"status": "overdue"}`, 400, "status must be"},
		{"PUT", "accounts/a/invoices/1", `{"status": "open"}`, 400, "needs due_at"},
		{"DELETE", "limits", "", 400, "give one of"},
		{"GET", "limits?ip=nowhere", "", 400, "nowhere"},
		{"POST", "accounts/initech", "", 405, "GET, PUT, PATCH, DELETE"},
		{"DELETE", "accounts/initech?force=yes", "", 400, "true or false"},
		{"GET", "accounts?q=+", "", 400, "q is empty"},
		{"GET", "nothing", "", 404, "no such route"},
	} {
		c.Admin(tc.method, tc.path, tc.body).Want(tc.status).WantBody(tc.want)
	}
	rig.Equal(t, "the store", state(), before)
}
