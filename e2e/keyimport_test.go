package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func importKeys(c *rig.Caddy, file string, flags ...string) (string, error) {
	out, err := c.Pipe(file, append([]string{"tollgate", "keys", "import", "--json"}, flags...)...)
	return strings.Join(strings.Fields(out), ""), err
}

func wantImport(t *testing.T, c *rig.Caddy, file string, added, revoked, unchanged int, flags ...string) {
	t.Helper()
	out, err := importKeys(c, file, flags...)
	rig.Must(t, err)
	rig.Contains(t, out, fmt.Sprintf(`"added":%d,"revoked":%d,"unchanged":%d`, added, revoked, unchanged))
}

func TestImportedKeysWorkAndNeverComeBack(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := start(t, store, "PROXY")
		file := fmt.Sprintf("app_id,key,key_hash,scopes,is_active,expires_at\n"+
			"7,,%X,\"{a,b}\",t,2099-01-01 00:00:00+00\n7,sk_test_b,,,t,\n"+
			"8,old,,{},f,\n8,late,,,t,2001-01-01\nacme,%s,,,t,\n7,sk_test_b,,,t,\n",
			sha256.Sum256([]byte("legacy")), acme)
		flags := []string{"--type", "secret", "--environment", "production"}
		wantImport(t, c, file, 4, 0, 2, append(flags, "--dry-run")...)
		c.Do(request{Key: "legacy"}).WantCode(401, "api_key_invalid")
		wantImport(t, c, file, 4, 0, 2, flags...)

		for key, want := range map[string]string{"legacy": "7 live a b", "sk_test_b": "7 sandbox *"} {
			c.Do(request{Key: key}).Want(200)
			h := c.Upstream.Last().Header
			caller := h.Get("Tollgate-Account") + " " + h.Get("Tollgate-Environment") + " " + h.Get("Tollgate-Scopes")
			rig.Equal(t, "caller", caller, want)
		}
		c.Do(request{Key: "old"}).WantCode(401, "api_key_revoked")
		c.Do(request{Key: "late"}).WantCode(401, "api_key_expired")
		c.Admin("GET", "accounts", "").WantBody(`"id":"7"`, `"id":"8"`)

		c.Do(request{Key: "legacy"})
		c.Admin("DELETE", "keys/"+c.Upstream.Last().Header.Get("Tollgate-Key-Id"), "").Want(200)
		before := contentOf(c.Admin("GET", "export", "").Body)
		wantImport(t, c, file, 0, 0, 6, flags...)
		rig.Equal(t, "content", contentOf(c.Admin("GET", "export", "").Body), before)
		c.Do(request{Key: "legacy"}).WantCode(401, "api_key_revoked")
		out, err := importKeys(c, "key,account,scopes\nsk_test_b,7,narrow")
		rig.Contains(t, fmt.Sprint(out, err), `"unchanged":1,"differing":1`)
		wantImport(t, c, "key,account,active\nsk_test_b,7,no", 0, 1, 0)
		c.Do(request{Key: "sk_test_b"}).WantCode(401, "api_key_revoked")
		rig.Lacks(t, c.Log(), "legacy", "sk_test_b")
	})
}

func TestOneBadRowImportsNothing(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "PROXY")
		var many strings.Builder
		many.WriteString("key,account,active,\n")
		for i := range 6000 {
			// More are in one shard than an export reads at once.
			fmt.Fprintf(&many, "sk_live_%d,a%d,t,x\n", i, max(i-5700, 0))
		}
		for row, cause := range map[string]string{
			"sk_live_x,,t,x": "account is empty", "sk_live_5,b,t,x": "line 7 has the same key",
			acme + ",thief,t,x": `of the account "acme"`, acme + ",acme,f,x": "kept in the config",
		} {
			_, err := importKeys(c, many.String()+row)
			rig.Fails(t, err, "line 6002", cause, "nothing was imported", "these columns are ignored: number 4")
		}
		c.Admin("POST", "keys/import", `{"account": "a", "type": "secret", "environment": "live"}`).
			Want(400).WantBody("line 1: it has no key_hash")
		c.Admin("GET", "accounts", "").WantBody(`"items":[]`)
		wantImport(t, c, many.String(), 6000, 0, 0)
		counts := c.Tollgate("export", filepath.Join(t.TempDir(), "all"), "--json")
		rig.Contains(t, counts, `"accounts": 300,`, `"keys": 6000,`)
	})
}

func TestSecretFilesTakeAnyEncoding(t *testing.T) {
	t.Parallel()
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("sk_live_0\r\n")
	rig.Must(t, err)
	c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{Site: "api_auth; PROXY"})
	files := []string{wide, "\ufeffsk_live_1\r\n\r\n", "sk_live_2\r"}
	for i, text := range files {
		name := filepath.Join(c.Dir, fmt.Sprint(i))
		rig.Must(t, os.WriteFile(name, []byte(text), 0o600))
		c.Config.App += "key acme {file." + name + "}; "
	}
	c.Start()
	for i := range files {
		c.Do(request{Key: fmt.Sprint("sk_live_", i)}).Want(200)
	}
	c.Config.App += "key acme {file.absent}"
	rig.Fails(t, c.Reload(), "absent: no such file")
}

func TestSanctumTokenWorksAsItsClientSendsIt(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "PROXY")
		tokens := fmt.Sprintf("id,tokenable_type,tokenable_id,token\n7,User,42,%x", sha256.Sum256([]byte("the-secret")))
		wantImport(t, c, tokens, 1, 0, 0)
		wantImport(t, c, "key,account\n8|whole,43", 1, 0, 0, "--type", "secret", "--environment", "live")
		for key, status := range map[string]int{
			"7|the-secret": 200, "the-secret": 200, "8|whole": 200, "whole": 401, "7|": 401, "x|the-secret": 401,
		} {
			rig.Equal(t, key, c.Do(request{Key: key}).Status, status)
		}
	})
}

func TestImportSaysWhyKeysCouldGet401(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "PROXY")
	file := fmt.Sprintf("Name,key,description,Enabled,usageplanIds\na,%x,,TRUE,\nb,disabled-key,,FALSE,",
		sha256.Sum256(nil))
	rig.Contains(t, c.Output(file, "tollgate", "keys", "import"),
		"--column key_hash=key", "disabled or expired, and get 401: 1", "header X-Api-Key")
	c.Do(request{Key: "disabled-key"}).WantCode(401, "api_key_revoked")
}
