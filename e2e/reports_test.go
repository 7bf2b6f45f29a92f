package e2e

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const withJWT = "api_auth { jwt { secret " + hmacSecret + " }; session }; "

func tokenOf(t *testing.T, subject string) string {
	t.Helper()
	return hs256(t, jwt.MapClaims{"sub": subject})
}

// items returns every page of a list.
func items[T any](c *rig.Caddy, path string) (all []T) {
	if !strings.Contains(path, "?") {
		path += "?limit=1000"
	}
	for cursor, more := "", true; more; more = cursor != "" {
		var page ops.Page[T]
		c.Admin("GET", path+"&cursor="+cursor, "").Want(200).Decode(&page)
		all, cursor = append(all, page.Items...), page.Next
	}
	return all
}

// exportOf returns an export, as the first release wrote them, with these lines.
func exportOf(lines ...string) string {
	text := `{"tollgate_export":1}` + "\n" + strings.Join(lines, "\n") + "\n"
	return fmt.Sprintf("%s{\"sha256\":\"%x\"}\n", text, sha256.Sum256([]byte(text)))
}

func TestAccountsAreRankedByUsage(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "plan default { quota 2 month; postpaid }; plan pro", withJWT+"api_meter; PROXY")
		c.Admin("POST", "import", exportOf(
			`{"ledger":{"account":"=old","credits":0,"usage":{"202001":{"quota":7},"20200105":{"quota":3},`+
				`"20200131":{"quota":4},"202002":{"postpaid":9},"20200201":{"postpaid":9}}}}`,
			`{"ledger":{"account":"older","credits":0,"usage":{"201912":{"credits":8},"20191230":{"credits":8},`+
				`"202001":{"sandbox":1},"20200106":{"sandbox":1}}}}`,
		)).Want(200)
		c.Admin("PUT", "accounts/older", `{"plan": "pro"}`).Want(200)
		for query, want := range map[string]string{
			"from=2020-01-01&to=2020-01-31":         "[{=old default {7 7 0 0 0}} {older pro {0 0 0 0 1}}]",
			"from=2020-01-06&to=2020-02-01&limit=1": "[{=old default {13 4 0 9 0}} {older pro {0 0 0 0 1}}]",
			"from=2019-12-30&to=2020-01-30":         "[{older pro {8 0 8 0 1}} {=old default {3 3 0 0 0}}]",
			"from=2019-12-31&to=2020-03-02":         "[{=old default {16 7 0 9 0}} {older pro {0 0 0 0 1}}]",
			"to=2020-01-04":                         "[]",
		} {
			rig.Equal(t, query, fmt.Sprint(items[ops.AccountUsage](c, "usage?"+query)), want)
		}
		rig.Equal(t, "CSV", c.Tollgate("usage", "--to", "2020-02-29", "--csv"),
			"account,plan,used,from_quota,from_credits,postpaid,sandbox_used\n'=old,default,9,0,0,9,0\n")

		grant(c, 1)
		spend := func(key string, n int) {
			for range n {
				c.Do(request{Key: key}).Want(200)
			}
		}
		spend(acme, 4)
		spend(tokenOf(t, "ann"), 5)
		spend(tokenOf(t, "bob"), 1)
		var page ops.Page[ops.AccountUsage]
		c.Admin("GET", "usage?limit=2", "").Want(200).Decode(&page)
		rig.Equal(t, "this month", fmt.Sprint(page.Items), "[{jwt:ann default {5 2 0 3 0}} {acme default {4 2 1 1 0}}]")
		spend(tokenOf(t, "bob"), 9)
		c.Admin("GET", "usage?cursor="+page.Next, "").Want(200).Decode(&page)
		rig.Equal(t, "the next page, which agrees with the first", fmt.Sprint(page.Items),
			"[{jwt:bob default {1 1 0 0 0}}]")
		rig.Equal(t, "the top one", strings.Count(c.Tollgate("usage", "--top", "1"), "\n"), 2)
		c.Admin("GET", "usage?from=2020-01-01", "").Want(400)
	})
}

func TestUsageIsDividedAmongKeysAndMovesWithAnExport(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "plan default { postpaid }",
			withJWT+"api_idempotency; api_meter 2 { free_sandbox }; PROXY")
		web := c.CreateKey(`{"account": "acme", "name": "web"}`)
		test := c.CreateKey(`{"account": "acme", "environment": "sandbox"}`)
		for _, r := range []request{
			{Key: web.Secret}, {Key: web.Secret, Idem: "k"}, {Key: web.Secret, Idem: "k"},
			{Key: web.Secret, Path: "/status/500"}, {Key: test.Secret},
			{Header: []string{"X-Session-Token", createSession(c, `"subject": "u"`).Token}},
		} {
			c.Do(r)
		}
		c.Tollgate("credits", "add", "acme", "--id", "order-1", "--amount", "010", "--note", "=Sorry, for the outage")
		moved := startMetered(t, rig.StartRedis(t).Store(), "", "api_auth; PROXY")
		moved.Admin("POST", "import", c.Admin("GET", "export", "").Want(200).Body).Want(200)
		back := startMetered(t, rig.Embedded, "", "api_auth; PROXY")
		back.Admin("POST", "import", moved.Admin("GET", "export", "").Want(200).Body).Want(200)
		for _, c := range []*rig.Caddy{c, moved, back} {
			rig.Equal(t, "by key", c.Tollgate("usage", "acme", "--by", "key", "--csv"),
				fmt.Sprintf("account,key_id,name,used,sandbox_used\nacme,%s,web,4,0\nacme,,,2,0\nacme,%s,,0,2\n",
					web.ID, test.ID))
			rig.Contains(t, c.Tollgate("credits", "list", "acme", "--csv"),
				"id,amount,created_at,note\norder-1,10,20", `Z,"'=Sorry, for the outage"`)
		}
		c.Admin("GET", "accounts/acme/usage?by=key&to=2020-01-01", "").Want(200).WantBody(`"keys":[]`)
		c.Admin("GET", "accounts/acme/usage?by=day", "").Want(400)
	})
}

func TestGrantsAreListedLatestFirst(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "PROXY")
		c.Admin("POST", "import", exportOf(`{"ledger":{"account":"acme","credits":5,"grants":{"undated":5}}}`)).
			Want(200)
		for _, body := range []string{
			`{"id": "b", "amount": 7, "note": "first"}`,
			`{"id": "b", "amount": 7, "note": "again"}`,
			`{"id": "a", "amount": -2}`,
		} {
			c.Admin("POST", "accounts/acme/credits", body).Want(200)
			time.Sleep(2 * time.Millisecond) // a grant's time is to the millisecond
		}
		var listed []string
		for _, g := range items[ops.PastGrant](c, "accounts/acme/credits?limit=1") {
			recent := g.CreatedAt != nil && time.Since(*g.CreatedAt) < time.Minute
			listed = append(listed, fmt.Sprintf("%s %d %q %t", g.ID, g.Amount, g.Note, recent))
		}
		rig.Equal(t, "grants", strings.Join(listed, ", "), `a -2 "" true, b 7 "first" true, undated 5 "" false`)
		c.Admin("GET", "accounts/nobody/credits", "").Want(404)
	})
}

func TestKeyQuotaIsExactAndOutlivesARotation(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c, other := startPair(t, rig.Config{
			Store: store, App: "plan default { postpaid }; key acme sk_live_none { quota 0 day }",
			Site: "api_auth; api_idempotency; api_meter; PROXY",
		})
		c.Upstream.Drop("/drop")
		for _, per := range []string{"day", "month"} {
			key := c.CreateKey(`{"account": "acme", "quota": {"amount": 5, "per": "` + per + `"}}`)
			flood := func(secrets ...string) string {
				return fmt.Sprint(rig.Tally(rig.AtOnce(30, func(i int) *rig.Response {
					r := request{Key: secrets[i%len(secrets)]}
					if i%3 == 0 {
						r.Idem = fmt.Sprint(time.Now().UnixNano(), i)
					}
					return []*rig.Caddy{c, other}[i/2%2].Do(r)
				})))
			}
			c.Do(request{Key: key.Secret, Path: "/drop"}).Want(502)
			rig.Equal(t, per, flood(key.Secret), "map[200:5 402:25]")
			c.Do(request{Key: key.Secret}).WantCode(402, "key_quota_exhausted")

			c.Tollgate("keys", "update", key.ID, "--quota", "9/"+per)
			var second, third rig.Key
			c.Admin("POST", "keys/"+key.ID+"/rotate", `{"overlap": "1h"}`).Want(201).Decode(&second)
			c.Admin("POST", "keys/"+second.ID+"/rotate", `{"overlap": "1h"}`).Want(201).
				WantBody(`"quota":{"amount":9`).Decode(&third)
			rig.Equal(t, per+", after two rotations", flood(second.Secret, third.Secret), "map[200:4 402:26]")
			c.Do(request{Key: key.Secret}).Want(402)
			c.Admin("PATCH", "keys/"+third.ID, `{"quota": null}`).Want(200)
			c.Do(request{Key: third.Secret}).Want(200)
		}
		c.Do(request{Key: "sk_live_none"}).WantCode(402, "key_quota_exhausted")
		rig.Equal(t, "used", usage(c).Used, 20)
	})
}
