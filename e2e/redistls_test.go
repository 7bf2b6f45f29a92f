package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func tlsBlock(authority, client *rig.Certificate, more string) string {
	return fmt.Sprintf("tls { ca %s; client_certificate %s %s; %s }", authority.File, client.File, client.KeyFile, more)
}

func TestRedisWithClientCertificates(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, mode, url, more string
		hosts                 []string
	}{
		{"one server", "standalone", "rediss://127.0.0.1", "", []string{"127.0.0.1"}},
		{"each for its own address", "sentinel", "rediss://localhost", "",
			[]string{"127.0.0.1", "127.0.0.1", "localhost"}},
		{"all for the first host", "cluster", "rediss://localhost", "", []string{"localhost"}},
		{"all for another name", "cluster", "redis://127.0.0.1", "server_name redis.test", []string{"redis.test"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			authority := rig.NewAuthority(t)
			redis := (&rig.RedisTLS{Authority: authority, Hosts: c.hosts}).Start(t, c.mode)
			redis.URL = strings.Replace(redis.URL, "redis://127.0.0.1", c.url, 1)
			store := redis.Store(tlsBlock(authority, authority.Issue("node"), c.more))
			a, b := startPair(t, rig.Config{Store: store, Site: "api_auth; api_idempotency; PROXY"})
			key := a.CreateKey(`{"account": "initech"}`)
			first := a.Do(request{Key: key.Secret, Idem: "a"}).WantFresh(200)
			b.Do(request{Key: key.Secret, Idem: "a"}).WantReplayOf(first)
			a.Admin("DELETE", "keys/"+key.ID, "").Want(200)
			rig.Eventually(t, "the other node hears of it", func() bool {
				return b.Do(request{Key: key.Secret}).Status == 401
			})
			b.Admin("GET", "export", "").Want(200).WantBody("initech")
		})
	}
}

func TestHealthSaysWhichTLSOptionIsWrong(t *testing.T) {
	t.Parallel()
	authority, other := rig.NewAuthority(t), rig.NewAuthority(t)
	redis := (&rig.RedisTLS{Authority: authority, Hosts: []string{"127.0.0.1"}}).Start(t, "standalone")
	client := authority.Issue("node")
	c := start(t, redis.Store(tlsBlock(authority, client, "")), "PROXY")
	for block, want := range map[string]string{
		"tls { ca " + authority.File + " }":                   "tls { client_certificate }",
		tlsBlock(authority, other.Issue("node"), ""):          "tls { client_certificate }",
		tlsBlock(other, client, ""):                           "tls { ca }",
		tlsBlock(authority, client, "server_name other.test"): "tls { server_name }",
	} {
		c.Config.Store = redis.Store(block)
		rig.Must(t, c.Reload())
		rig.Eventually(t, "health names "+want, func() bool { return strings.Contains(health(c).Error, want) })
	}
}

func TestRenewedClientCertificateNeedsNoReload(t *testing.T) {
	t.Parallel()
	authority := rig.NewAuthority(t)
	redis := (&rig.RedisTLS{Authority: authority, Hosts: []string{"127.0.0.1"}}).Start(t, "standalone")
	client, renewed := rig.NewAuthority(t).Issue("node"), authority.Issue("node")
	c := start(t, redis.Store(tlsBlock(authority, client, "")), "PROXY")
	c.Admin("GET", "health", "").Want(503)
	rig.Must(t, os.Rename(renewed.File, client.File))
	rig.Must(t, os.Rename(renewed.KeyFile, client.KeyFile))
	rig.Eventually(t, "Redis takes the node", func() bool { return health(c).Status == "ok" })

	rig.Must(t, os.Remove(client.KeyFile))
	redis.Servers[0].Do("client", "kill", "type", "normal")
	rig.Eventually(t, "the last good pair serves", func() bool { return health(c).Status == "ok" })
}

func TestBadTLSBlockFailsToLoad(t *testing.T) {
	t.Parallel()
	authority := rig.NewAuthority(t)
	client, url := authority.Issue("node"), "rediss://"+rig.FreeAddr(t)
	for _, c := range []struct{ url, lines, want string }{
		{url, "ca missing.pem", "missing.pem"},
		{url, "ca " + client.KeyFile, "no certificate in PEM form"},
		{url, "client_certificate " + client.File, "a certificate's file and its key's"},
		{url, "client_certificate " + client.File + " " + authority.KeyFile, "does not match"},
		{url + "?skip_verify=true", "ca " + authority.File, "skip_verify"},
		{"unix://" + t.TempDir() + "/socket", "server_name redis.test", "Unix socket"},
	} {
		node := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{Store: rig.RedisStore(c.url, "tls { "+c.lines+" }")})
		_, err := node.Exec("validate", "--config", node.WriteConfig())
		rig.Fails(t, err, c.want)
	}
}
