package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"
)

// TLS says how to connect with TLS, beyond what a rediss:// URL can.
type TLS struct {
	// Enabled turns TLS on, whatever the URL's scheme.
	Enabled bool
	// Roots holds the authorities to trust, as PEM, in place of the system's.
	Roots string
	// CertificateFile and KeyFile are the client's. They are read for each connection, so that
	// a renewed certificate needs no reload.
	CertificateFile, KeyFile string
	// ServerName is the name that every server's certificate must have.
	ServerName string
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

// tlsDialer returns nil if the URL says all there is to say about TLS. fromURL is what it says.
func (o Options) tlsDialer(fromURL *tls.Config) (dialFunc, error) {
	switch {
	case !o.TLS.Enabled:
		return nil, nil
	case fromURL == nil:
		return nil, errors.New("tls cannot be used with a Unix socket")
	case fromURL.InsecureSkipVerify && (o.TLS.Roots != "" || o.TLS.ServerName != ""):
		return nil, errors.New("tls: ca and server_name would do nothing, since the Redis URL has skip_verify")
	}
	config := fromURL.Clone()
	if err := o.TLS.applyTo(config); err != nil {
		return nil, fmt.Errorf("tls: %w", err)
	}
	dial := func(config *tls.Config) dialFunc {
		return goredis.NewDialer(&goredis.Options{TLSConfig: config, DialTimeout: o.connectTimeout()})
	}
	if o.TLS.ServerName != "" || o.Mode == Standalone {
		return dial(config), nil
	}
	byOwnHost := config.Clone()
	byOwnHost.ServerName = ""
	return eitherName(dial(config), dial(byOwnHost)), nil
}

// eitherName serves both ways in which Sentinels and Clusters are run: all their servers have a
// certificate for the URL's first host, or each has a certificate for its own address.
func eitherName(byFirstHost, byOwnHost dialFunc) dialFunc {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := byFirstHost(ctx, network, addr)
		if errors.As(err, new(x509.HostnameError)) {
			return byOwnHost(ctx, network, addr)
		}
		return conn, err
	}
}

func (t TLS) applyTo(config *tls.Config) error {
	config.ServerName = cmp.Or(t.ServerName, config.ServerName)
	if t.Roots != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(t.Roots)) {
			return errors.New("ca: the file holds no certificate in PEM form")
		}
	}
	if t.CertificateFile == "" && t.KeyFile == "" {
		return nil
	}
	client := &clientCertificate{certificateFile: t.CertificateFile, keyFile: t.KeyFile}
	if err := client.load(); err != nil {
		return fmt.Errorf("client_certificate: %w", err)
	}
	config.GetClientCertificate = client.current
	return nil
}

type clientCertificate struct {
	certificateFile, keyFile string
	loaded                   atomic.Pointer[tls.Certificate]
}

func (c *clientCertificate) load() error {
	pair, err := tls.LoadX509KeyPair(c.certificateFile, c.keyFile)
	if err == nil {
		c.loaded.Store(&pair)
	}
	return err
}

func (c *clientCertificate) current(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	_ = c.load() // the last pair serves while a renewal has replaced only one file
	return c.loaded.Load(), nil
}

// tlsAdvice says what to change after a failed handshake, or returns "". It goes by the text, since
// the client of a Sentinel or Cluster flattens its causes.
func (o Options) tlsAdvice(err error) string {
	usesTLS := o.TLS.Enabled || strings.HasPrefix(o.URL, "rediss:")
	if !usesTLS {
		return ""
	}
	switch {
	case mentions(err, "x509: certificate signed by unknown authority"):
		return "the certificate of Redis is not trusted, so name its authority with tls { ca }"
	case mentions(err, "x509: certificate is valid for", "not valid for any names", "any IP SANs"):
		return "the certificate of Redis is for another name, so give that with tls { server_name }"
	case mentions(err, "remote error: tls:"):
		return "Redis ended the TLS handshake, so check that it trusts tls { client_certificate }"
	case mentions(err, "connection reset", "broken pipe"):
		return "Redis hung up, as it can if it does not get a tls { client_certificate } that it trusts"
	default:
		return ""
	}
}
