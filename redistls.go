package tollgate

import (
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
)

// RedisTLS configures TLS for every connection to Redis, and to its Sentinels. Each
// field accepts the placeholder `{env.*}`.
type RedisTLS struct {
	// A PEM file of the authorities to trust. Default: the system's.
	CA string `json:"ca,omitempty"`

	// The PEM file of the certificate that Redis asks its clients for.
	ClientCertificateFile string `json:"client_certificate_file,omitempty"`

	// The PEM file of that certificate's key.
	ClientCertificateKeyFile string `json:"client_certificate_key_file,omitempty"`

	// The name that every server's certificate must have. Default: the URL's first
	// host, or else the server's own address.
	ServerName string `json:"server_name,omitempty"`
}

func (c *RedisTLS) resolve() (redis.TLS, error) {
	if c == nil {
		return redis.TLS{}, nil
	}
	expand := func(value string) (string, error) {
		return caddy.NewReplacer().WithoutFile().ReplaceOrErr(value, true, true)
	}
	options := []string{c.CA, c.ClientCertificateFile, c.ClientCertificateKeyFile, c.ServerName}
	values, err := caddyconf.Each(options, expand)
	if err != nil {
		return redis.TLS{}, err
	}
	caFile := values[0]
	resolved := redis.TLS{Enabled: true, CertificateFile: values[1], KeyFile: values[2], ServerName: values[3]}
	if (resolved.CertificateFile == "") != (resolved.KeyFile == "") {
		return redis.TLS{}, errors.New("give both client_certificate_file and client_certificate_key_file")
	}
	if caFile == "" {
		return resolved, nil
	}
	resolved.Roots, err = caddyconf.ReadFile(caFile)
	if err != nil {
		return redis.TLS{}, fmt.Errorf("ca: %w", err)
	}
	if resolved.Roots == "" {
		return redis.TLS{}, fmt.Errorf("ca: %s is empty", caFile)
	}
	return resolved, nil
}

// unmarshalCaddyfile parses the rest of a tls option:
//
//	tls {
//		ca                 <file>
//		client_certificate <certificate file> <key file>
//		server_name        <name>
//	}
func (c *RedisTLS) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return caddyconf.Block(d, nil, caddyconf.Options{
		"ca":          caddyconf.Text(&c.CA),
		"server_name": caddyconf.Text(&c.ServerName),
		"client_certificate": caddyconf.Once(func(d *caddyfile.Dispenser) error {
			if !d.AllArgs(&c.ClientCertificateFile, &c.ClientCertificateKeyFile) {
				return errors.New("want a certificate's file and its key's")
			}
			return nil
		}),
	})
}
