package e2e

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"math/big"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestTokensAreTakenAsProvidersIssueThem(t *testing.T) {
	t.Parallel()
	auth := func(path, lines string) string {
		return "api_auth " + path + " { jwt { secret " + hmacSecret + "; " + lines + " } }; "
	}
	c := rig.StartCaddy(t, rig.Config{
		Global: "servers { max_header_size 64KiB }", App: "key a own { scopes email }",
		Site: auth("/", "") + auth("/typed", "token_type application/AT+JWT") +
			auth("/cognito", "audience web; audience_claim client_id; subject_claim user.id") +
			auth("/send", "") + "api_require /send { scope email:send }; PROXY",
	})
	typed := func(typ string) string {
		token := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"sub": "u", "exp": inSeconds(60)})
		token.Header["typ"] = typ
		signed, err := token.SignedString([]byte(hmacSecret))
		rig.Must(t, err)
		return signed
	}
	for _, tc := range []struct{ path, token, want string }{
		{"/", typed("at+jwt"), "jwt:u"},
		{"/", typed("application/Logout+JWT"), "not an access token"},
		{"/", typed("dpop+jwt"), "not an access token"},
		{"/", hs256(t, jwt.MapClaims{
			"events": jwt.MapClaims{"http://schemas.openid.net/event/backchannel-logout": struct{}{}},
		}), "not an access token"},
		{"/typed", typed("at+jwt"), "jwt:u"},
		{"/typed", typed("JWT"), "must have the typ at+jwt"},
		{"/", hs256(t, jwt.MapClaims{"sub": json.Number("9007199254740993"), "jti": 7}), "jwt:9007199254740993"},
		{"/", hs256(t, jwt.MapClaims{"sub": true}), "in sub"},
		{"/cognito", hs256(t, jwt.MapClaims{
			"sub": nil, "aud": nil, "client_id": "web", "user": jwt.MapClaims{"id": 7},
		}), "jwt:7"},
		{"/cognito", hs256(t, jwt.MapClaims{
			"aud": "web", "client_id": "other", "user": jwt.MapClaims{"id": 7},
		}), "another audience"},
		{"/", hs256(t, jwt.MapClaims{"groups": strings.Repeat("x", 23_000)}), "jwt:user-7"},
		{"/", hs256(t, jwt.MapClaims{"groups": strings.Repeat("x", 25_000)}), "over 32 KiB"},
		{"/send", hs256(t, jwt.MapClaims{"scope": "openid profile email"}), "needs the scope email:send"},
		{"/send", hs256(t, jwt.MapClaims{"scope": "email email:send"}), "jwt:user-7"},
		{"/send", "own", "a"},
	} {
		if resp := c.Do(request{Path: tc.path, Key: tc.token}); resp.Status == 200 {
			rig.Equal(t, "account", c.Upstream.Last().Header.Get("Tollgate-Account"), tc.want)
		} else {
			resp.WantBody(" " + tc.want)
		}
	}
}

func TestKeyWithAFlawedCertificateIsUsed(t *testing.T) {
	t.Parallel()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	rig.Must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(0x7a5b5c5d)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	rig.Must(t, err)
	der = bytes.Replace(der, []byte{0x7a, 0x5b, 0x5c, 0x5d}, []byte{0xfa, 0x5b, 0x5c, 0x5d}, 1) // a negative serial

	provider, padded := rig.StartUpstream(t), base64.StdEncoding.EncodeToString
	provider.HandleFunc("/jwks", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"keys": [7, {"kid": "sealing", "use": "enc", %[1]s}, `+
			`{"kid": "good", "x5t": %[2]q, "x5c": [%[3]q], %[1]s}]}`,
			`"kty": "RSA", "e": "AQAB", "n": "`+padded(key.N.Bytes())+`"`, padded(make([]byte, 20)), padded(der))
	})
	c := rig.NewCaddy(t, provider, rig.Config{
		Site: "api_auth /a { jwt { jwks_url http://UPSTREAM/jwks } }; api_auth /b { jwt { public_key {env.PEM} } }",
	})
	c.Env = []string{"PEM=" + string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))}
	c.Start()
	for _, path := range []string{"/a", "/b"} {
		c.Do(request{Path: path, Key: mint(t, jwt.SigningMethodRS256, key, "good", nil)}).Want(200)
	}
	c.Do(request{Path: "/a", Key: mint(t, jwt.SigningMethodRS256, key, "sealing", nil)}).Want(401)
	rig.Contains(t, c.Log(), `"kid":"sealing","error":"its use is \"enc\", and not sig"`)
}
