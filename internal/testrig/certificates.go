package testrig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificate is a certificate and its key, in files. One that NewAuthority returns can issue others.
type Certificate struct {
	File, KeyFile string

	t      testing.TB
	parsed *x509.Certificate
	key    *ecdsa.PrivateKey
}

// NewAuthority returns a root certificate.
func NewAuthority(t testing.TB) *Certificate {
	t.Helper()
	return newCertificate(t, &x509.Certificate{IsCA: true, BasicConstraintsValid: true}, nil)
}

// Issue returns a certificate for a host's name or IP address, which suits a server and a client.
func (c *Certificate) Issue(host string) *Certificate {
	c.t.Helper()
	if ip := net.ParseIP(host); ip != nil {
		return newCertificate(c.t, &x509.Certificate{IPAddresses: []net.IP{ip}}, c)
	}
	return newCertificate(c.t, &x509.Certificate{DNSNames: []string{host}}, c)
}

func newCertificate(t testing.TB, template *x509.Certificate, issuer *Certificate) *Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	template.Subject = pkix.Name{CommonName: rand.Text()}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	if issuer == nil {
		issuer = &Certificate{parsed: template, key: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.parsed, key.Public(), issuer.key)
	Must(t, err)
	parsed, err := x509.ParseCertificate(der)
	Must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	Must(t, err)
	return &Certificate{writePEM(t, "CERTIFICATE", der), writePEM(t, "PRIVATE KEY", keyDER), t, parsed, key}
}

func writePEM(t testing.TB, kind string, der []byte) (file string) {
	t.Helper()
	file = filepath.Join(t.TempDir(), "file.pem")
	Must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	return file
}
