package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go/http3"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// lane is the protocols that a request takes to Caddy, and from there to its upstream.
type lane struct {
	name   string
	secure bool
	client func() http.RoundTripper
	// upstream starts one that writes to a runLog. It returns its address, that of one
	// which cannot be connected to, and the options of a proxy's transport for both.
	upstream func(*testing.T, runLog) (addr, dead, transport string)
}

var lanes = []lane{
	{"HTTP1", false, http1Client, func(t *testing.T, l runLog) (string, string, string) {
		return serve(t, l.act), rig.FreeAddr(t), "http { versions 1.1 }"
	}},
	{"HTTP2", true, http2Client, func(t *testing.T, l runLog) (string, string, string) {
		return serve(t, l.act), rig.FreeAddr(t), "http { versions h2c }"
	}},
	{"HTTP3", true, http3Client, func(t *testing.T, l runLog) (string, string, string) {
		// Nothing refuses a connection over UDP, so the dead one fails its handshake.
		return serveHTTP3(t, l, newCertificate(t)), serveHTTP3(t, l), "http { versions 3; tls_insecure_skip_verify }"
	}},
	{"FastCGI", false, http1Client, func(t *testing.T, l runLog) (string, string, string) {
		return startPHP(t, l), rig.FreeAddr(t), "fastcgi { env SCRIPT_FILENAME " + phpScript(t) + " }"
	}},
}

func http1Client() http.RoundTripper {
	return &http.Transport{DisableKeepAlives: true, DisableCompression: true}
}

func http2Client() http.RoundTripper {
	protocols := new(http.Protocols)
	protocols.SetHTTP2(true)
	return &http.Transport{Protocols: protocols, DisableCompression: true, TLSClientConfig: trustAny()}
}

func http3Client() http.RoundTripper {
	return &http3.Transport{DisableCompression: true, TLSClientConfig: trustAny()}
}

func trustAny() *tls.Config { return &tls.Config{InsecureSkipVerify: true, ServerName: "site.test"} }

// runLog is a directory with a file for each cell, which grows by a byte whenever an
// upstream carries the cell's request out.
type runLog string

func (l runLog) add(name string) {
	if f, err := os.OpenFile(filepath.Join(string(l), name), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600); err == nil {
		_, _ = f.WriteString("x") // a failure shows as a wrong count
		_ = f.Close()
	}
}

func (l runLog) count(name string) int {
	marks, _ := os.ReadFile(filepath.Join(string(l), name)) // there is none at first
	return len(marks)
}

// act is an upstream that waits for the mark which X-Wait names, and then does as X-Act says.
func (l runLog) act(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	if r.URL.Path == "/health" {
		return
	}
	l.add(r.Header.Get("X-Cell"))
	for wait := r.Header.Get("X-Wait"); wait != "" && l.count(wait) == 0 && r.Context().Err() == nil; {
		time.Sleep(20 * time.Millisecond)
	}
	w.Header().Set("Content-Type", "text/plain")
	switch act := r.Header.Get("X-Act"); act {
	case "drop":
		panic(http.ErrAbortHandler)
	case "short":
		w.Header().Set("Content-Length", "100")
		fmt.Fprint(w, "half")
	case "large":
		w.WriteHeader(http.StatusCreated)
		for range 150 {
			fmt.Fprint(w, rand.Text())
		}
	default:
		status, _ := strconv.Atoi(act)
		w.WriteHeader(status)
		fmt.Fprint(w, rand.Text())
	}
}

// serve starts a server of HTTP/1.1 and cleartext HTTP/2.
func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// serveAside starts the server that neighbours ask for permission and for pages. A
// write that reaches it counts as an execution.
func (l runLog) serveAside(t *testing.T) string {
	return serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			l.add(r.Header.Get("X-Cell"))
		}
		if r.URL.Path == "/deny" {
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprint(w, "aside")
	})
}

func serveHTTP3(t *testing.T, l runLog, certificates ...tls.Certificate) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	rig.Must(t, err)
	server := &http3.Server{Handler: http.HandlerFunc(l.act), TLSConfig: &tls.Config{Certificates: certificates}}
	go func() { _ = server.Serve(conn) }() // ends with the test
	t.Cleanup(func() { _, _ = server.Close(), conn.Close() })
	return conn.LocalAddr().String()
}

func newCertificate(t *testing.T) tls.Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	rig.Must(t, err)
	template := &x509.Certificate{DNSNames: []string{"*.test"}, NotAfter: time.Now().Add(24 * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	rig.Must(t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

// tlsDirective returns a tls directive with a new certificate.
func tlsDirective(t *testing.T) string {
	certificate, file := newCertificate(t), filepath.Join(t.TempDir(), "site.pem")
	key, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	rig.Must(t, err)
	both := slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
	)
	rig.Must(t, os.WriteFile(file, both, 0o600))
	return "tls " + file + " " + file
}

func phpScript(t *testing.T) string {
	script, err := filepath.Abs("testdata/act.php")
	rig.Must(t, err)
	return script
}

func startPHP(t *testing.T, l runLog) string {
	program, err := exec.LookPath("php-fpm")
	if versioned, _ := filepath.Glob("/usr/sbin/php-fpm*"); err != nil && len(versioned) > 0 {
		program = versioned[0]
	} else if err != nil {
		t.Fatal("php-fpm is missing: make test installs it")
	}
	addr, config := rig.FreeAddr(t), filepath.Join(t.TempDir(), "fpm.conf")
	rig.Must(t, os.WriteFile(config, []byte(strings.Join([]string{
		"[global]", "error_log = " + config + ".log",
		"[matrix]", "listen = " + addr, "pm = static",
		fmt.Sprint("pm.max_children = ", len(neighbours)*len(places)), "env[LEDGER] = " + string(l),
	}, "\n")), 0o600))
	php := rig.NewProcess(t, "php-fpm", func() *exec.Cmd {
		return exec.Command(program, "-n", "--nodaemonize", "--allow-to-run-as-root", "--fpm-config", config)
	})
	rig.Must(t, php.Run(func() bool { return rig.Listening(addr) }))
	return addr
}
