package keyfile

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const theKey = "made-up-key-0123456789"

// summarize reads a file in which KEY, HEX and BASE64 stand for a key and its hash. For each
// row it gives the account, and whether the key works.
func summarize(file string, options Options) (string, Report, error) {
	hash := auth.HashOf(theKey)
	file = strings.NewReplacer(
		"KEY", theKey, "HEX", hash.String(), "BASE64", base64.StdEncoding.EncodeToString(hash[:]),
	).Replace(file)
	var rows []string
	report, err := Read(file, options, func(r Row) error {
		state := "on"
		switch {
		case r.Hash != hash:
			state = "misread"
		case !r.Active || r.Expired(time.Now()):
			state = "off"
		case !r.ExpiresAt.IsZero():
			state = "expiring"
		}
		row := fmt.Sprint(r.Account, " ", state, " ", strings.Join(r.Scopes, "+"))
		rows = append(rows, strings.TrimSuffix(row, " "))
		return nil
	})
	return strings.Join(rows, ", "), report, err
}

func TestProductsExportsAreReadAsTheyAre(t *testing.T) {
	for name, tc := range map[string]struct{ file, want, advice string }{
		"API Gateway's CSV": {
			"Name,key,description,Enabled,usageplanIds\na,KEY,,TRUE,\"1,2\"\nb,KEY,,false,",
			"a on, b off", "header X-Api-Key",
		},
		"API Gateway's JSON": {
			`{"position": "x", "items": [
				{"id": "1", "value": "KEY", "name": "a", "enabled": true, "createdDate": 1, "stageKeys": []},
				{"value": "KEY", "name": "b", "description": "[old]", "enabled": false, "createdDate": 1,
					"tags": {"team": "x"}}]}`,
			"a on, b off", "header X-Api-Key",
		},
		"decK's YAML": {
			"_format_version: '3.0'\nconsumers:\n" +
				"- username: a\n  keyauth_credentials:\n  - key: KEY\n  - {key: KEY, ttl: 600}\n" +
				"- username: idle\n" +
				"- {id: u1, custom_id: 007, keyauth_credentials: [{key: KEY, ttl: null}]}\n" +
				"keyauth_credentials:\n- {key: KEY, consumer: u1}",
			"a on, a expiring, 007 on, 007 on", "header apikey",
		},
		"decK's JSON": {
			"{\n\t\"consumers\": [{\"username\": \"a\", \"keyauth_credentials\": [{\"key\": \"KEY\"}]}]}",
			"a on", "header apikey",
		},
		"Kong's terminated consumers": {
			"consumers:\n" +
				"- {username: a, keyauth_credentials: [{key: KEY}], plugins: [{name: request-termination}]}\n" +
				"- {username: b, keyauth_credentials: [{key: KEY}], " +
				"plugins: [{name: request-termination, route: r}]}\n" +
				"- {username: c, keyauth_credentials: [{key: KEY}]}\n" +
				"plugins: [{name: request-termination, consumer: c}]",
			"a off, b on, c off", "",
		},
		"LiteLLM's console": {"token,key_alias,team_id\nHEX,,litellm-dashboard", "litellm-dashboard off", ""},
		"Tyk's hashed list": {`{"key_id": "HEX", "data": {"alias": "a", "is_inactive": false}}`, "a on", ""},
		"Kong's admin API": {
			`{"data": [{"key": "KEY", "ttl": null, "consumer": {"id": "c1"}}], "next": null}`,
			"c1 on", "header apikey",
		},
		"LiteLLM's table": {
			"token,key_name,key_alias,spend,expires,user_id,team_id,permissions,blocked," +
				"soft_budget_cooldown,last_active\n" +
				"HEX,sk-...1,x,0,,u,,{},,f,2020-01-01\n" +
				"HEX,sk-...2,x,0,,u,team,{},t,f,\n" +
				"HEX,sk-...3,x,0,2020-01-31 00:00:00.123,u,,{},f,f,",
			"u on, team off, u off", "",
		},
		"LiteLLM's API": {
			`{"keys": [
				{"token": "HEX", "key_alias": null, "user_id": "u", "blocked": null, "metadata": {"status": "x"}}
			], "total_count": 1}`,
			"u on", "",
		},
		"Unkey": {
			`[{"hash": "BASE64", "enabled": true, "expires": 4102444800000, "identity": {"externalId": "a"},
					"permissions": ["x.read"], "meta": {"status": "trial"}},
				{"hash": "BASE64", "enabled": true, "ownerId": "b", "deletedAtM": 1700000000000},
				{"plaintext": "KEY", "enabled": false, "identity": {"externalId": "c"}}]`,
			"a expiring x.read, b off, c off", "",
		},
		"Tyk's dashboard": {
			`{"keys": [
				{"key_id": "KEY", "key_hash": "41c5cb1e", "data": {"alias": "a", "org_id": "o", "is_inactive": false,
					"expires": 0, "hmac_enabled": false, "data_expires": 0}},
				{"key_id": "KEY", "data": {"alias": "b", "is_inactive": true, "expires": -1}},
				{"key_hash": "HEX", "data": {"alias": "c", "is_inactive": false, "expires": 1458669677}}]}`,
			"a on, b off, c off", "scheme none",
		},
		"Tyk's sessions": {
			`{"key": "KEY", "alias": "a", "org_id": "o", "is_inactive": true, "expires": 0}`,
			"a off", "scheme none",
		},
		"Sanctum": {
			"id,tokenable_type,tokenable_id,name,token,abilities,last_used_at,expires_at\n" +
				"1,User,42,x,HEX,\"[\"\"a:b\"\"]\",NULL,NULL\n" +
				"2,User,43,x,HEX,[],NULL,2020-01-01 00:00:00",
			"42 on a:b, 43 off", "",
		},
	} {
		got, report, err := summarize(tc.file, Options{})
		rig.Equal(t, name, fmt.Sprint(got, " ", err), tc.want+" <nil>")
		rig.Contains(t, report.Advice, tc.advice)
	}
}

var secretLive = Options{Type: "secret", Environment: "live"}

func TestStatusIsReadInEachSpellingAndSense(t *testing.T) {
	for name, values := range map[string][2]string{
		"Enabled": {"TRUE", "FALSE"}, "is_valid": {"1", "0"}, "isDisabled": {"no", "yes"},
		"blocked": {"", "t"}, "Revoked": {"0", "1"},
		"status": {"Active", "suspended"}, "key_state": {"enabled", "deleted"},
		"revoked_at": {"NULL", "2020-01-01"}, "deletedAt": {"0", "1600000000"},
		"expires": {"never", "2020-01-01"}, "Valid Until": {"", "2020-01-01"},
		"expired": {"false", "true"}, "expiration_date": {"-1", "2020-01-01"},
	} {
		file := fmt.Sprintf("key,account,active,%s\nKEY,a,t,%s\nKEY,b,t,%s", name, values[0], values[1])
		got, _, err := summarize(file, secretLive)
		rig.Equal(t, name, fmt.Sprint(got, " ", err), "a on, b off <nil>")
	}
}

func TestDoubtStopsTheImportAndAFlagSettlesIt(t *testing.T) {
	for _, tc := range []struct {
		file, cause string
		settled     Options
		want        string
	}{
		{
			"key,account,admin_lock_flag\nKEY,a,\nKEY,b,1", "--column inactive=admin_lock_flag",
			Options{Columns: []string{"inactive=admin_lock_flag"}}, "a on, b off",
		},
		{
			"key,account,ENDDATE\nKEY,a,2020-01-01", "--column expires_at=ENDDATE",
			Options{Columns: []string{"expires_at=enddate"}}, "a off",
		},
		{
			"key,account,ISREVOKEDFLAG\nKEY,a,1", "--column inactive=",
			Options{Columns: []string{"inactive=ISREVOKEDFLAG"}}, "a off",
		},
		{"key,account,State\nKEY,a,Ohio", "--ignore State", Options{Ignore: []string{"state"}}, "a on"},
		{"key,account,status\nKEY,a,1\nKEY,b,2", "--active-when", Options{ActiveWhen: []string{"2"}}, "a off, b on"},
		{
			`{"key": "KEY", "account": "a", "flags": {"disabled": true}}`, "--column inactive=flags.disabled",
			Options{Columns: []string{"inactive=flags.disabled"}}, "a off",
		},
		{
			`{"attrs": {"secret": "KEY", "enabled": false}, "owner": {"id": 7}}`, "--column key=",
			Options{Columns: []string{"key=attrs.secret", "account=owner.id"}}, "7 off",
		},
		{"key,user_id\nKEY,7", "--column account=", Options{Columns: []string{"account=User ID"}}, "7 on"},
		{"key,account\nKEY,", "--account", Options{Account: "house"}, "house on"},
		{"token,account\nHEX,a", "--column key_hash=token", Options{Columns: []string{"key_hash=token"}}, "a on"},
		{"hash,salt,account\nHEX,x,a", "salted", Options{Ignore: []string{"salt"}}, "a on"},
		{
			"tokenable_type,tokenable_id,token,who\nUser,1,HEX,u1\nAdmin,1,HEX,a1", "line 3: its owner is a Admin",
			Options{Columns: []string{"account=who"}}, "u1 on, a1 on",
		},
	} {
		_, _, err := summarize(tc.file, secretLive)
		rig.Fails(t, err, tc.cause)
		tc.settled.Type, tc.settled.Environment = "secret", "live"
		got, _, err := summarize(tc.file, tc.settled)
		rig.Equal(t, tc.file, fmt.Sprint(got, " ", err), tc.want+" <nil>")
	}
}

func TestHashUnderKeyIsNeverTakenInSilence(t *testing.T) {
	for cell, want := range map[string]string{
		"HEX": "a misread 1", "BASE64": "a misread 1", "sha256:HEX": "a on 0", `\xHEX`: "a on 0",
	} {
		got, report, err := summarize("key,account\n"+cell+",a", secretLive)
		rig.Equal(t, cell, fmt.Sprint(got, " ", report.LikeHashes, " ", err), want+" <nil>")
	}
	withFlag := Options{Type: "secret", Environment: "live", Columns: []string{"key_hash=key"}}
	got, report, err := summarize("key,account\nHEX,a", withFlag)
	rig.Equal(t, "with the flag", fmt.Sprint(got, " ", report.LikeHashes, " ", err), "a on 0 <nil>")
}

func TestWhatCanNeverWorkIsRefusedByName(t *testing.T) {
	for _, tc := range []struct{ file, want string }{
		{"key_hash,account\n$2y$10$abcdefghijklmnopqrstuv,a", "hashed with bcrypt"},
		{"key,account\n$2b$12$abcdefghijklmnopqrstuv,a", "hashed with bcrypt"},
		{"key;account\n$argon2id$v=19$m=1,t=1$abcdefgh;a", "hashed with argon2"},
		{"hashed_key,account\npbkdf2_sha256$600000$abcdefgh,a", "hashed with pbkdf2"},
		{"key_hash,account\n" + strings.Repeat("ab", 20) + ",a", "hashed with SHA-1"},
		{`{"key_hash": "41c5cb1e", "data": {"alias": "a", "is_inactive": false}}`, "hashed with murmur32"},
		{`{"key_id": "41c5cb1e41c5cb1e", "data": {"alias": "a", "is_inactive": false}}`, "hashed with murmur64"},
		{`{"items": [{"name": "a", "enabled": true, "stageKeys": []}]}`, "--include-values"},
		{
			`{"key_id": "` + strings.Repeat("ab", 16) + `", "data": {"alias": "a", "is_inactive": false}}`,
			"hashed with murmur128",
		},
		{
			`{"key_id": "orgalice", "data": {"alias": "a", "is_inactive": false, ` +
				`"basic_auth_data": {"password": "abcd"}}}`,
			"its key alone did not let it in",
		},
		{`{"key": "KEY", "account": "a", "status": {"was": "abcd"}}`, "is not understood"},
		{"key,account\nBearer abcdefgh,a", "starts with its scheme"},
		{
			"consumers:\n- username: a\n  keyauth_credentials:\n  - key: '{vault://env/abcd}'",
			"line 4: its key is a reference",
		},
		{"_format_version: '3.0'\nconsumers: abcdefgh", "line 2: this is not a config of Kong's"},
		{"{\"items\": [\n{\"key\": \"KEY\", \"account\": \"a\"},\n{\"key\": \"KEY\"}]}", "line 3: account is empty"},
	} {
		_, _, err := summarize(tc.file, secretLive)
		rig.Fails(t, err, tc.want)
		rig.Lacks(t, err.Error(), "abcd")
	}
	for pair, want := range map[string]string{"owner=x": "ours is one of", "inactive=custmer.off": "no such column"} {
		const file = `{"key": "sk_live_a", "account": "a", "customer": {"off": true}}`
		_, _, err := summarize(file, Options{Columns: []string{pair}})
		rig.Fails(t, err, want)
	}
}

func TestKeysOfOneNameAreCounted(t *testing.T) {
	const file = "Name,key,Enabled,usageplanIds\ndefault,KEY,TRUE,\ndefault,KEY,TRUE,\nother,KEY,TRUE,"
	_, report, err := summarize(file, Options{})
	rig.Must(t, err)
	rig.Equal(t, "keys that share a name", report.SharedNames, 1)
}
