package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const hmacSecret = "0123456789abcdef0123456789abcdef"

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// members are a token's claims, or its header.
type members = map[string]any

// sign returns a token for ann that expires an hour after noon, but for the changes. A nil claim is left out.
func sign(t *testing.T, key jose.SigningKey, header, changes members) string {
	t.Helper()
	all := members{"sub": "ann", "iss": "us", "aud": []string{"other", "api"}, "exp": noon.Unix() + 3600}
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	options := new(jose.SignerOptions)
	for name, value := range header {
		options.WithHeader(jose.HeaderKey(name), value)
	}
	signer, err := jose.NewSigner(key, options)
	rig.Must(t, err)
	signed, err := jwt.Signed(signer).Claims(all).Serialize()
	rig.Must(t, err)
	return signed
}

func hs256(secret string) jose.SigningKey {
	return jose.SigningKey{Algorithm: jose.HS256, Key: []byte(secret)}
}

func verifierOf(keys KeySource) *Verifier {
	return NewVerifier(Verifier{
		Keys: keys, Issuer: "us", Audience: "api", Leeway: 30 * time.Second,
		SubjectClaim: "sub", AudienceClaim: "aud", RoleClaim: "role", ScopeClaim: "scope",
	})
}

func secretVerifier(t *testing.T) *Verifier {
	t.Helper()
	keys, err := SecretKey(hmacSecret)
	rig.Must(t, err)
	return verifierOf(keys)
}

func TestTokenIsRefusedForWhatIsWrongWithIt(t *testing.T) {
	logout := members{"events": members{"http://schemas.openid.net/event/backchannel-logout": members{}}}
	for _, tc := range []struct {
		header, claims members
		// cause is empty for a token that passes.
		cause string
	}{
		{nil, nil, ""},
		{nil, members{"exp": nil}, "has no exp"},
		{nil, members{"exp": noon.Unix() - 30}, ""},
		{nil, members{"exp": noon.Unix() - 31}, "has expired"},
		{nil, members{"nbf": noon.Unix() + 30}, ""},
		{nil, members{"nbf": noon.Unix() + 31}, "is not valid yet"},
		{nil, members{"iat": noon.Unix() + 31}, "is not valid yet"},
		{nil, members{"iss": "them"}, "another issuer"},
		{nil, members{"aud": "api"}, ""},
		{nil, members{"aud": "other"}, "another audience"},
		{nil, members{"aud": nil}, "another audience"},
		{nil, members{"sub": nil}, "in sub"},
		{nil, members{"sub": "ann\r\nTollgate-Role: admin"}, "printable"},
		{nil, members{"pad": strings.Repeat("x", MaxJWTBytes)}, "is over 32 KiB"},
		{nil, logout, "is not an access token"},
		{members{"typ": "application/AT+JWT"}, nil, ""},
		{members{"typ": "logout+jwt"}, nil, "is not an access token"},
	} {
		_, err := secretVerifier(t).Verify(sign(t, hs256(hmacSecret), tc.header, tc.claims), noon)
		if tc.cause == "" {
			rig.Must(t, err)
		} else {
			rig.Fails(t, err, "token_invalid", tc.cause)
		}
	}
}

func TestClaimsBecomeAPersonWithNoWordThatReadsAsTwo(t *testing.T) {
	for _, tc := range []struct {
		accountClaim, roleClaim string
		claims                  members
		want                    string
	}{
		{"", "role", members{"scope": "a b:c", "role": "clerk"}, "{jwt:ann ann [clerk] [a b:c]}"},
		{"", "role", members{"scope": "a,b c\nd e", "role": "clerk admin"}, "{jwt:ann ann [] [e]}"},
		{"", "role", members{"scope": []any{"a b", 7, "c"}, "sub": 7}, "{jwt:7 7 [] [c]}"},
		{"org.id", "role", members{"org": members{"id": 42}}, "{42 ann [] []}"},
		{"", "a.example/roles", members{"a.example/roles": []string{"x", "y"}}, "{jwt:ann ann [x y] []}"},
		{"", "in.web.app.roles", members{"in": members{"web.app": members{"roles": "x"}}}, "{jwt:ann ann [x] []}"},
	} {
		v := secretVerifier(t)
		v.AccountClaim, v.RoleClaim = tc.accountClaim, tc.roleClaim
		person, err := v.Verify(sign(t, hs256(hmacSecret), nil, tc.claims), noon)
		rig.Must(t, err)
		rig.Equal(t, fmt.Sprint(tc.claims), fmt.Sprint(*person), tc.want)
	}
}

func TestVerifiedTokenIsRecalledUntilItExpires(t *testing.T) {
	v, signed := secretVerifier(t), sign(t, hs256(hmacSecret), nil, nil)
	rig.Equal(t, "recalled before it is verified", v.Recall(signed, noon) != nil, false)
	_, err := v.Verify(signed, noon)
	rig.Must(t, err)
	rig.Equal(t, "recalled in its last second", v.Recall(signed, noon.Add(time.Hour-time.Second)) != nil, true)
	rig.Equal(t, "recalled once it has expired", v.Recall(signed, noon.Add(time.Hour)) != nil, false)
}

func pemOf(t *testing.T, public any) string {
	t.Helper()
	der, err := x509.MarshalPKIXPublicKey(public)
	rig.Must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}

func TestPublicKeyVerifiesOnlyWhatItsPrivateKeyHasSigned(t *testing.T) {
	own, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	other, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	_, otherKind, _ := ed25519.GenerateKey(nil)
	text := pemOf(t, own.Public())
	keys, err := PublicKey(text)
	rig.Must(t, err)
	for name, key := range map[string]jose.SigningKey{
		"own":                        {Algorithm: jose.ES256, Key: own},
		"another key":                {Algorithm: jose.ES256, Key: other},
		"another algorithm":          {Algorithm: jose.EdDSA, Key: otherKind},
		"the public key as a secret": hs256(text),
	} {
		_, err := verifierOf(keys).Verify(sign(t, key, nil, nil), noon)
		rig.Equal(t, name+" passes", err == nil, name == "own")
	}
}

func TestWeakKeyIsRefused(t *testing.T) {
	short, err := rsa.GenerateKey(rand.Reader, 1024)
	rig.Must(t, err)
	for _, tc := range []struct {
		load       func(string) (*KeySet, error)
		text, want string
	}{
		{SecretKey, hmacSecret[1:], "at least 32 bytes"},
		{SecretKey, pemOf(t, short.Public()), "use public_key"},
		{PublicKey, "key.pem", "is not in PEM"},
		{PublicKey, pemOf(t, short.Public()), "RSA of at least 2048 bits"},
	} {
		_, err := tc.load(tc.text)
		rig.Fails(t, err, tc.want)
	}
}
