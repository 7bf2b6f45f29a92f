package tollgate_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestKeyWorksOnlyFromItsAddresses(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{
			Global: "servers { trusted_proxies static 127.0.0.1; trusted_proxies_strict }", Store: store,
			App: "key acme sk_live_office { allowed_ips 192.0.2.7 }", Site: "api_auth; PROXY",
		})
		key := tollgateJSON[ops.Key](t, c, "keys", "create", "--account", "acme",
			"--allowed-ips", "192.0.2.7,198.51.100.9/24", "--allowed-ips", "2001:db8::1")
		from := func(secret, ip string) *rig.Response {
			return c.Do(request{Key: secret, Header: []string{"X-Forwarded-For", ip}})
		}
		for _, ip := range []string{"192.0.2.7", "::ffff:192.0.2.7", "198.51.100.255", "2001:db8::1"} {
			from(key.Secret, ip).Want(200)
		}
		for _, ip := range []string{
			"192.0.2.8", "198.51.101.0", "2001:db8::2", "192.0.2.7, 203.0.113.1", "nonsense", "",
		} {
			from(key.Secret, ip).WantCode(403, "ip_not_allowed")
		}
		c.Upstream.WantDeliveries(4)
		from("sk_live_office", "192.0.2.7").Want(200)
		from("sk_live_office", "192.0.2.8").Want(403)

		successor := tollgateJSON[ops.Key](t, c, "keys", "rotate", key.ID)
		rig.Equal(t, "its addresses", fmt.Sprint(successor.AllowedIPs), "[192.0.2.7 198.51.100.0/24 2001:db8::1]")
		from(successor.Secret, "192.0.2.8").Want(403)
		_, err := c.Exec("tollgate", "keys", "update", successor.ID, "--allowed-ips", "")
		rig.Fails(t, err, "give: any")
		c.Tollgate("keys", "update", successor.ID, "--allowed-ips", "any")
		from(successor.Secret, "192.0.2.8").Want(200)
	})
}

func TestPublishableKeyWorksOnlyOnItsSites(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "key acme pk_live_shop { allowed_origins https://shop.test }",
		"api_auth { allow_publishable }; PROXY")
	key := c.CreateKey(`{"account": "acme", "type": "publishable",
		"allowed_origins": [
			"https://*.example.com", "HTTPS://Bücher.test:443/", "http://localhost:3000", "capacitor://localhost"
		]}`)
	for origin, status := range map[string]int{
		"https://shop.example.com": 200, "https://a.b.example.com": 200,
		"https://xn--bcher-kva.test": 200, "http://localhost:3000": 200, "capacitor://localhost": 200,
		"https://example.com": 403, "https://.example.com": 403, "https://badexample.com": 403,
		"http://shop.example.com": 403, "https://shop.example.com:8443": 403,
		"https://shop.example.com.evil.test": 403, "https://evil.test/.example.com": 403,
		"https://*.example.com": 403, "http://localhost": 403, "null": 403, "": 403,
	} {
		rig.Equal(t, origin, c.Do(request{Key: key.Secret, Header: []string{"Origin", origin}}).Status, status)
	}
	c.Do(request{Key: key.Secret}).WantCode(403, "origin_not_allowed")
	twoOrigins := []string{"Origin", "https://shop.example.com", "Origin", "https://evil.test"}
	c.Do(request{Key: key.Secret, Header: twoOrigins}).Want(403)
	c.Do(request{Key: "pk_live_shop", Header: []string{"Origin", "https://shop.test"}}).Want(200)
	c.Do(request{Key: "pk_live_shop"}).Want(403)
}

func TestMetadataReachesTheUpstreamAndTheConfig(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "key initech sk_live_kept { metadata tier bronze }",
			"api_auth; request_header X-Center {http.tollgate.meta.cost_center}; PROXY")
		c.Tollgate("accounts", "put", "initech",
			"--metadata", "Tier=silver", "--metadata", "cost_center={env.HOME}", "--metadata", "region=eu")
		key := c.CreateKey(`{"account": "initech", "metadata": {"tier": "gold", "region": ""}}`)
		sent := func(secret string) string {
			c.Do(request{Key: secret, Header: []string{"Tollgate-Meta-Region", "forged"}}).Want(200)
			h := c.Upstream.Last().Header
			return fmt.Sprint(h["Tollgate-Meta-Tier"], h["Tollgate-Meta-Cost-Center"],
				h["Tollgate-Meta-Region"], h["X-Center"])
		}
		rig.Equal(t, "headers", sent(key.Secret), "[gold] [{env.HOME}] [] [{env.HOME}]")
		rig.Equal(t, "headers", sent("sk_live_kept"), "[bronze] [{env.HOME}] [eu] [{env.HOME}]")
		c.Admin("PATCH", "keys/"+key.ID, `{"metadata": null}`).Want(200).WantBody(`"metadata":{}`)
		c.Tollgate("accounts", "update", "initech", "--name", "Initech")
		rig.Equal(t, "headers", sent(key.Secret), "[silver] [{env.HOME}] [eu] [{env.HOME}]")
		c.Tollgate("accounts", "put", "initech")
		rig.Equal(t, "headers", sent(key.Secret), "[] [] [] []")
	})
}

func TestEachRotationGivesTheExpiryFromBeforeTheFirst(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", chain)
		for _, expiry := range []string{"null", `"2999-01-01T00:00:00Z"`} {
			key := c.CreateKey(`{"account": "acme", "expires_at": ` + expiry + `}`)
			var successor ops.Key
			for range 3 {
				c.Admin("POST", "keys/"+key.ID+"/rotate", `{"overlap": "1h"}`).Want(201).
					WantBody(`"expires_at":` + expiry).Decode(&successor)
			}
			old := tollgateJSON[ops.Key](t, c, "keys", "get", key.ID)
			rig.Equal(t, "the old key ends within the hour", time.Until(*old.ExpiresAt) <= time.Hour, true)
			c.Admin("PATCH", "keys/"+successor.ID, `{"expires_at": "2888-01-01T00:00:00Z"}`).Want(200)
			c.Admin("POST", "keys/"+successor.ID+"/rotate", "").Want(201).WantBody(`"expires_at":"2888-`)
		}
	})
}
