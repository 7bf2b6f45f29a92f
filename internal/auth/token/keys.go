package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

const (
	minSecretBytes = 32
	minRSABits     = 2048
)

type algorithms = []jose.SignatureAlgorithm

var (
	hmacAlgorithms = algorithms{jose.HS256, jose.HS384, jose.HS512}
	rsaAlgorithms  = algorithms{jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512}
	curveAlgorithm = map[int]jose.SignatureAlgorithm{256: jose.ES256, 384: jose.ES384, 521: jose.ES512}
	allAlgorithms  = slices.Concat(hmacAlgorithms, rsaAlgorithms,
		algorithms{jose.ES256, jose.ES384, jose.ES512, jose.EdDSA})
)

// key verifies signatures with the algorithms that suit it, whatever a token asks for.
type key struct {
	id         string
	material   any
	algorithms algorithms
}

func (k key) fits(id string, alg jose.SignatureAlgorithm) bool {
	return (k.id == "" || id == "" || k.id == id) && slices.Contains(k.algorithms, alg)
}

func publicKey(material any) (key, error) {
	switch m := material.(type) {
	case *rsa.PublicKey:
		if m.N.BitLen() >= minRSABits {
			return key{material: m, algorithms: rsaAlgorithms}, nil
		}
	case *ecdsa.PublicKey:
		if alg, ok := curveAlgorithm[m.Params().BitSize]; ok {
			return key{material: m, algorithms: algorithms{alg}}, nil
		}
	case ed25519.PublicKey:
		return key{material: m, algorithms: algorithms{jose.EdDSA}}, nil
	}
	return key{}, fmt.Errorf("the key must be a public one: "+
		"RSA of at least %d bits, P-256, P-384, P-521 or Ed25519", minRSABits)
}

// KeySource gives the keys that are trusted.
type KeySource interface {
	// Current returns the keys without a wait, or nil.
	Current(now time.Time) *KeySet
	// WithID may look for newer keys first, if no key has the ID. It fails if it could not look.
	WithID(id string, now time.Time) (*KeySet, error)
}

// KeySet is a KeySource that never changes.
type KeySet struct{ keys []key }

// has reports whether s, which may be nil, has a key with an ID. Any key will do for an empty ID.
func (s *KeySet) has(id string) bool {
	return s != nil && slices.ContainsFunc(s.keys, func(k key) bool { return id == "" || k.id == id })
}

// Current implements KeySource.
func (s *KeySet) Current(time.Time) *KeySet { return s }

// WithID implements KeySource.
func (s *KeySet) WithID(string, time.Time) (*KeySet, error) { return s, nil }

// SecretKey returns the set of an HMAC secret.
func SecretKey(secret string) (*KeySet, error) {
	switch {
	case len(secret) < minSecretBytes:
		return nil, fmt.Errorf("the secret must have at least %d bytes, "+
			"or it could be found from any token", minSecretBytes)
	case strings.Contains(secret, "-----BEGIN"):
		return nil, errors.New("the secret is a PEM key, with which anyone who has it could sign: use public_key")
	}
	return &KeySet{[]key{{material: []byte(secret), algorithms: hmacAlgorithms}}}, nil
}

// PublicKey returns the set of a public key or a certificate in PEM.
func PublicKey(text string) (*KeySet, error) {
	block, _ := pem.Decode([]byte(text))
	if block == nil {
		return nil, errors.New("the public key is not in PEM; to read a file, write {file.<path>}")
	}
	var material any
	if pkix, err := x509.ParsePKIXPublicKey(keyOfCertificate(block.Bytes)); err == nil {
		material = pkix
	} else if pkcs1, err := x509.ParsePKCS1PublicKey(block.Bytes); err == nil {
		material = pkcs1
	}
	k, err := publicKey(material)
	if err != nil {
		return nil, err
	}
	return &KeySet{[]key{k}}, nil
}

// keyOfCertificate returns a certificate's public key, and any other DER as it is. The x509
// package refuses some certificates whose keys are good, such as any with a negative serial.
func keyOfCertificate(der []byte) []byte {
	var certificate struct {
		Signed struct {
			Version                                           int `asn1:"optional,explicit,tag:0"`
			Serial, Algorithm, Issuer, Validity, Subject, Key asn1.RawValue
		}
	}
	if _, err := asn1.Unmarshal(der, &certificate); err != nil {
		return der
	}
	return certificate.Signed.Key.FullBytes
}
