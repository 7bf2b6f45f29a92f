package keyfile

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/front/charset"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// describe reads a file, in which HASH stands for the hash of the key "old".
func describe(file string) (string, error) {
	file = strings.ReplaceAll(file, "HASH", strings.ToUpper(auth.HashOf("old").String()))
	text, _, err := charset.Decode([]byte(file))
	if err != nil {
		return "", err
	}
	var rows []string
	_, err = Read(text, Options{}, func(r Row) error {
		rows = append(rows, fmt.Sprintln(r.Hash == auth.HashOf("old"), r.Account, r.Name, r.Type, r.Environment,
			r.Scopes, r.Scopes == nil, r.Active, r.ExpiresAt.Format(time.RFC3339)))
		return nil
	})
	return strings.Join(rows, ""), err
}

func TestEachKindOfFileReadsAsAClean(t *testing.T) {
	const want = "true 7 Café secret live [a b] false true 2099-01-31T00:00:00Z\n" +
		"true 8  publishable sandbox [] true false 0001-01-01T00:00:00Z\n"
	const header = "key_hash,account,name,type,environment,scopes,active,expires_at\n"
	const first = `{"key_hash": "HASH", "app_id": 7, "name": "Café", "type": "secret", ` +
		`"environment": "live", "scopes": ["a", "b"], "is_active": true, "expires_at": 4073500800}`
	const second = `{"key": "old", "account": "8", "name": null, "type": "publishable", ` +
		`"environment": "test", "scopes": null, "active": 0, "extra": {"a": []}}`
	tabs := strings.ReplaceAll(header, ",", "\t")
	for name, file := range map[string]string{
		"clean": header + "HASH,7,Café,secret,live,a b,true,2099-01-31\n" +
			"HASH,8,,publishable,sandbox,,false,\n",
		"psql CSV": header + "\\xHASH,7,Café,secret,production,\"{a,b}\",t,2099-01-31 01:00:00+01\n" +
			"HASH,8,,publishable,sandbox,,f,infinity\n",
		"psql COPY": tabs + "HASH\t7\tCafé\tsecret\tlive\t{\"a\",b}\tt\t2099-01-31 00:00:00+00\n" +
			"HASH\t8\t\\N\tpublishable\tsandbox\t\\N\tf\t\\N\n",
		"psql aligned": strings.ReplaceAll(header, ",", " | ") + "----+----\n" +
			" HASH | 7 | Café | secret | live | {a,b} | t | 2099-01-31\n" +
			" HASH | 8 | | publishable | test | | f |\n(2 rows)\n\n",
		"MySQL": tabs + "HASH\t7\tCafé\tSECRET\tLIVE\t[\"a\", \"b\"]\t1\t2099-01-31 00:00:00.000000\n" +
			"HASH\t8\tNULL\tpublishable\tsandbox\tNULL\t0\tNULL\n",
		"spreadsheet": "[prod] API keys;;\r\n;;\r\n" +
			"Key Hash;App ID;NAME;Type;Environment;Scopes;Is Active;Expires At;\r\n" +
			"HASH;7;Caf\xe9;Secret;Live;a, b;TRUE;31.01.2099 00:00;\r\n;;;;;;;;\r\n\r\n" +
			"HASH;8;;publishable;sandbox;;FALSE;;\r\n",
		"JSON":       "\ufeff[\n" + first + ",\n" + second + "\n]",
		"JSON Lines": first + "\r\n\r\n" + second,
	} {
		got, err := describe(file)
		rig.Equal(t, name, fmt.Sprint(got, err), want+"<nil>")
	}
}

func TestBadFileGetsItsLineAndCause(t *testing.T) {
	const header, good = "key,account,expires_at\n", "sk_live_a,a,\n"
	for _, tc := range []struct{ file, want string }{
		{"", "no header"},
		{header, "no keys"},
		{
			"title\n\n" + header + good + "\nsk_live_b,a,01/02/2099",
			`line 6: expires_at "01/02/2099" could be 2099-02-01 or 2099-01-02`,
		},
		{header + "sk_live_b,a,1/31/99", `line 2: expires_at "1/31/99" is not a time`},
		{header + "sk_live_b,a,72715", "is not a time"},
		{header + "sk_live_b,a,0001-01-01", "is not from the year 1970"},
		{header + "sk_live_b,a,2099-01-31 10:00 PST", "is not a time"},
		{header + good + "sk_live_b,a", "line 3: it has 2 cells"},
		{header + "sk_live_b,a,,2099-01-01", "line 2: it has 4 cells"},
		{header + "sk_live_b,\"a,\n" + good, "line 2: extraneous or missing"},
		{header + "null,a,", "only stands in for one"},
		{header + "#N/A,a,", "only stands in for one"},
		{header + "sk_live_****4242,a,", "its key is masked"},
		{header + "sk_live_b,a,0000-00-00", "could be never or long ago"},
		{
			`{"key": "sk_live_a", "account": "a", "active": true} {"key": "sk_live_b", "account": "a"}`,
			"only some rows say",
		},
		{header + ",a,", "no key and no key_hash"},
		{header + "1.23457E+11,a,", "a spreadsheet has rounded"},
		{"key,account,note\nsk_live_b,a,5\"\nsk_live_c,a,\"x\n" + good, "line 3: a quote is opened"},
		{"key_hash,account\nHASH,a", "line 2: nothing says whether this key is secret or publishable"},
		{"key_hash,account,type\nHASH,a,secret", "add an environment column, or give --environment"},
		{"key_hash,account\nsk_live_secret,a", "key_hash: a SHA-256 hash is 64 hexadecimal digits"},
		{"key,key_hash,account\nsk_live_a,HASH,a", "key_hash is not the SHA-256 of key"},
		{"key,account,environment\nsk_test_a,a,live", "the key's prefix says environment sandbox"},
		{"key,account,active\nsk_live_a,a,NULL", "active is empty"},
		{"key,account,scopes\nsk_live_a,a,\"{\"\"a b\"\"}\"", "no space or comma"},
		{"key,account,app_id\n", `line 1: "app_id" repeats`},
		{"[{\"key\": \"sk_live_a\", \"account\": \"a\"},\n\n {\"key\": \"sk_live_b\"}]", "line 3: account is empty"},
		{`[{"key": "sk_live_a", "account": "a"}`, "cut short"},
		{`{"key": "sk_live_a", "account": {"id": 1}}`, "account must be one value"},
		{`["sk_live_a"]`, "a row must be a JSON object"},
	} {
		_, err := describe(tc.file)
		rig.Fails(t, err, tc.want)
		rig.Lacks(t, err.Error(), "sk_live_")
	}
}

func TestExpiryIsReadInEachForm(t *testing.T) {
	for _, text := range []string{
		"2099-01-31T13:00:00Z", "2099-01-31 18:30:00+05:30", "2099-01-31 08:00:00.000 -0500",
		"2099/1/31 13:00", "1/31/2099 1:00:00 PM",
		"31/01/2099 13:00 UTC", "Jan 31, 2099, 1:00 pm", "31-Jan-2099 13:00", "31 January 2099 13:00",
		"4073547600", "4073547600000", "4073547600.0",
	} {
		got, err := parseExpiry("expires_at", text)
		rig.Equal(t, text, fmt.Sprint(got, err), "2099-01-31 13:00:00 +0000 UTC <nil>")
	}
}

func FuzzRead(f *testing.F) {
	f.Add("key;account;scopes;expires_at\nsk_live_a;\"a\";{b};1/31/2099 1:00 PM")
	f.Add(`[{"key": "sk_live_a", "account": 1, "scopes": ["a"]}]`)
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = Read(text, Options{}, func(r Row) error {
			rig.Must(t, r.Validate())
			rig.Equal(t, "its line is in the file", r.Line >= 1 && r.Line <= 1+strings.Count(text, "\n"), true)
			return nil
		})
	})
}
