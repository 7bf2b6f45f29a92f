package testrig

import (
	"crypto/tls"
	"crypto/x509"
	"testing"

	goredis "github.com/redis/go-redis/v9"
)

// RedisTLS has servers take only TLS, from clients with a certificate, as Redis does by default.
// A nil RedisTLS starts servers with no TLS.
type RedisTLS struct {
	Authority *Certificate
	// Hosts are those of the servers' certificates, in the order of their starts. The last serves for the rest.
	Hosts []string
}

// serve returns a server's arguments, and a client for the test.
func (r *RedisTLS) serve(t testing.TB, addr string) (args []string, client *goredis.Client) {
	t.Helper()
	opts := &goredis.Options{Addr: addr, Protocol: 2}
	if r == nil {
		return []string{"--port", Port(addr)}, goredis.NewClient(opts)
	}
	host := r.Hosts[0]
	if len(r.Hosts) > 1 {
		r.Hosts = r.Hosts[1:]
	}
	own := r.Authority.Issue(host)
	pair, err := tls.LoadX509KeyPair(own.File, own.KeyFile)
	Must(t, err)
	opts.TLSConfig = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: host, Certificates: []tls.Certificate{pair}}
	opts.TLSConfig.RootCAs.AddCert(r.Authority.parsed)
	return []string{
		"--port", "0", "--tls-port", Port(addr), "--tls-replication", "yes", "--tls-cluster", "yes",
		"--tls-cert-file", own.File, "--tls-key-file", own.KeyFile, "--tls-ca-cert-file", r.Authority.File,
	}, goredis.NewClient(opts)
}

// Start starts Redis in a mode. The deployment's URL starts with redis://.
func (r *RedisTLS) Start(t testing.TB, mode string) Deployment {
	t.Helper()
	switch mode {
	case "sentinel":
		return startSentinel(t, r, "", "")
	case "cluster":
		return startCluster(t, r)
	default:
		server := startServer(t, r)
		return Deployment{Mode: mode, URL: server.URL(), Servers: []*Redis{server}}
	}
}
