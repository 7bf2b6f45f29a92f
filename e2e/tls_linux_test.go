package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// writeCertificate writes a certificate for 127.0.0.1 and its key, and returns their files.
// On Linux, SSL_CERT_FILE can make a process trust it.
func writeCertificate(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	server := httptest.NewTLSServer(nil)
	server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	rig.Must(t, err)
	certFile, keyFile = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	rig.Must(t, os.WriteFile(certFile, certPEM, 0o600))
	rig.Must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	return certFile, keyFile
}

func TestRedisOverTLSOrASocketAsTheDocumentedUser(t *testing.T) {
	t.Parallel()
	cert, key := writeCertificate(t)
	addr, socket := rig.FreeAddr(t), filepath.Join(t.TempDir(), "s")
	server := rig.StartRedis(t, "--tls-port", rig.Port(addr), "--tls-cert-file", cert, "--tls-key-file", key,
		"--tls-auth-clients", "no", "--unixsocket", socket)
	page, err := os.ReadFile("../docs/operating/fleet.md")
	rig.Must(t, err)
	var command []any
	for word := range strings.FieldsSeq(regexp.MustCompile(`ACL SETUSER .*`).FindString(string(page))) {
		command = append(command, word)
	}
	server.Do(command...)

	const site = "api_limit { on_store_error deny }; api_idempotency; PROXY"
	c := start(t, rig.RedisStore("rediss://tollgate:password@"+addr, ""), site)
	rig.Contains(t, health(c).Error, "certificate")
	c.Stop()
	c.Env = []string{"SSL_CERT_FILE=" + cert}
	c.Start()
	secret := c.CreateKey(`{"account": "initech"}`).Secret
	first := c.Do(request{Key: secret, Idem: "a"}).WantFresh(200)
	rig.Equal(t, "warnings", len(health(c).Warnings), 0)

	start(t, rig.RedisStore("unix://tollgate:password@"+socket, ""), site).
		Do(request{Key: secret, Idem: "a"}).WantReplayOf(first)
}

func TestKafkaOverTLSWithEachSASLMechanism(t *testing.T) {
	t.Parallel()
	cert, key := writeCertificate(t)
	pair, err := tls.LoadX509KeyPair(cert, key)
	rig.Must(t, err)
	for _, mechanism := range []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"} {
		addr := rig.FreeAddr(t)
		startKafka(t, addr, kfake.TLS(&tls.Config{Certificates: []tls.Certificate{pair}}),
			kfake.EnableSASL(), kfake.Superuser(mechanism, "tollgate", "hunter2"))
		c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
			App: "events kafka " + addr + " { topic events; tls; sasl " + mechanism + " tollgate {env.PASSWORD} }",
		})
		c.Env = []string{"SSL_CERT_FILE=" + cert, "PASSWORD=hunter2"}
		c.Start()
		c.CreateKey(`{"account": "acme"}`)
		awaitDrained(t, c)
		rig.Equal(t, "dead letters", health(c).Events.Dead, 0)
	}
}
