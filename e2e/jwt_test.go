package e2e

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const hmacSecret = "0123456789abcdef0123456789abcdef"

func inSeconds(n int) int64 { return time.Now().Unix() + int64(n) }

// mint signs a token with another library than the one that verifies. A nil claim is left out.
func mint(t *testing.T, method jwt.SigningMethod, key any, kid string, more jwt.MapClaims) string {
	t.Helper()
	claims := jwt.MapClaims{"sub": "user-7", "exp": inSeconds(3600), "iss": "us", "aud": []string{"other", "api"}}
	maps.Copy(claims, more)
	maps.DeleteFunc(claims, func(_ string, v any) bool { return v == nil })
	token := jwt.NewWithClaims(method, claims)
	if kid != "" {
		token.Header["kid"] = kid
	}
	signed, err := token.SignedString(key)
	rig.Must(t, err)
	return signed
}

func hs256(t *testing.T, claims jwt.MapClaims) string {
	t.Helper()
	return mint(t, jwt.SigningMethodHS256, []byte(hmacSecret), "", claims)
}

func TestEachAlgorithmPassesOnlyWithItsKey(t *testing.T) {
	t.Parallel()
	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	_, edKey, _ := ed25519.GenerateKey(nil)
	site := "api_auth /HS256 { jwt { secret " + hmacSecret + " } }; PROXY"
	tokens := map[string]string{"HS256": hs256(t, nil)}
	forged := []string{mint(t, jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, "", nil)}
	for method, key := range map[jwt.SigningMethod]crypto.Signer{
		jwt.SigningMethodRS256: rsaKey, jwt.SigningMethodES256: ecKey, jwt.SigningMethodEdDSA: edKey,
	} {
		der, err := x509.MarshalPKIXPublicKey(key.Public())
		rig.Must(t, err)
		public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})
		file := filepath.Join(t.TempDir(), "key.pem")
		rig.Must(t, os.WriteFile(file, public, 0o600))
		site += fmt.Sprintf("; api_auth /%s { jwt { public_key {file.%s} } }", method.Alg(), file)
		tokens[method.Alg()] = mint(t, method, key, "any", nil)
		forged = append(forged,
			mint(t, jwt.SigningMethodHS256, public, "", nil), mint(t, jwt.SigningMethodHS256, der, "", nil))
	}
	c := rig.StartCaddy(t, rig.Config{Site: site})
	for alg := range tokens {
		for other, token := range tokens {
			passes := c.Do(request{Path: "/" + alg, Key: token}).Status == 200
			rig.Equal(t, other+" passes at "+alg, passes, other == alg)
		}
		for _, token := range forged {
			c.Do(request{Path: "/" + alg, Key: token}).WantCode(401, "token_invalid")
		}
	}
	c.Upstream.WantDeliveries(4)
}

func TestClaimsAreCheckedAndStayText(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		auth := func(path, lines string) string {
			const options = "secret " + hmacSecret + "; issuer us; audience api; "
			return "api_auth " + path + " { jwt { " + options + lines + " } }; "
		}
		site := auth("/", "") + auth("/strict", "leeway 0s") +
			auth("/auth0", "role_claim https://example.com/roles; scope_claim permissions; account_claim org_id") +
			auth("/keycloak", "role_claim resource_access.web.app.roles") +
			auth("/entra", "role_claim roles; scope_claim scp") +
			"api_limit; api_billing; PROXY"
		c := rig.StartCaddy(t, rig.Config{Store: store, App: "key imported a.b.c", Site: site})
		for cause, claims := range map[string]jwt.MapClaims{
			"no exp":        {"exp": nil},
			"expired":       {"exp": inSeconds(-40)},
			"issuer":        {"iss": "them"},
			"audience":      {"aud": "other"},
			"not valid yet": {"nbf": inSeconds(300)},
			"in sub":        {"sub": nil},
			"printable":     {"sub": "a\r\nTollgate-Role: admin"},
		} {
			c.Do(request{Key: hs256(t, claims)}).WantCode(401, "token_invalid").WantBody(cause)
		}
		c.Do(request{Path: "/auth0", Key: hs256(t, nil)}).WantCode(401, "token_invalid").WantBody("org_id")

		for _, tc := range []struct {
			path   string
			claims jwt.MapClaims
			want   string
		}{
			{
				"/", jwt.MapClaims{"iat": inSeconds(2), "nbf": inSeconds(2), "scope": "a b:c", "role": "clerk"},
				"jwt:user-7|user-7|a b:c|clerk",
			},
			{
				"/", jwt.MapClaims{"sub": "{env.HOME},x", "scope": "a,b c\nd e", "role": "clerk admin"},
				"jwt:{env.HOME},x|{env.HOME},x|e|",
			},
			{
				"/", jwt.MapClaims{"scope": []any{"a b", 7, "{env.HOME}"}, "role": []string{"x,admin", "y\nadmin"}},
				"jwt:user-7|user-7|{env.HOME}|",
			},
			{
				"/auth0", jwt.MapClaims{
					"org_id": 42, "permissions": []string{"a", "b"}, "https://example.com/roles": []string{"x", "y"},
				},
				"42|user-7|a b|x y",
			},
			{
				"/keycloak",
				jwt.MapClaims{"resource_access": jwt.MapClaims{"web.app": jwt.MapClaims{"roles": []string{"x"}}}},
				"jwt:user-7|user-7||x",
			},
			{
				"/entra", jwt.MapClaims{"scp": "A.Read B", "roles": []string{"Task.Admin"}},
				"jwt:user-7|user-7|A.Read B|Task.Admin",
			},
		} {
			c.Do(request{Path: tc.path, Key: hs256(t, tc.claims)}).Want(200).WantHeader("X-RateLimit-Limit", "500")
			h := c.Upstream.Last().Header
			identity := []string{
				h.Get("Tollgate-Account"), h.Get("Tollgate-Subject"), h.Get("Tollgate-Scopes"), h.Get("Tollgate-Role"),
			}
			rig.Equal(t, "identity", strings.Join(identity, "|"), tc.want)
			rig.Equal(t, "type and credential", h.Get("Tollgate-Type")+h.Get("Authorization"), "jwt")
		}
		c.Do(request{Key: "a.b.c"}).Want(200)

		justExpired := hs256(t, jwt.MapClaims{"exp": inSeconds(-1)})
		c.Do(request{Key: justExpired}).Want(200)
		c.Do(request{Path: "/strict", Key: justExpired}).WantCode(401, "token_invalid")

		cached := request{Key: hs256(t, nil)}
		c.Do(cached).Want(200)
		c.Admin("PUT", "accounts/jwt:user-7", `{"suspended": true}`).Want(200)
		c.Do(cached).Want(402)
	})
}

// When keys are fetched again is tested in internal/auth/token.
func TestJWKSIsFetchedOnceAndOutlivesItsProviderAndAReload(t *testing.T) {
	t.Parallel()
	public, private, _ := ed25519.GenerateKey(nil)
	provider := rig.StartUpstream(t)
	provider.HandleFunc("/jwks", func(w http.ResponseWriter, _ *http.Request) {
		encode := base64.RawURLEncoding.EncodeToString
		fmt.Fprintf(w, `{"keys": [{"kty": "future"}, {"kty": "oct", "kid": "shared", "k": %q},
			{"kty": "OKP", "crv": "Ed25519", "kid": "one", "x": %q}]}`, encode([]byte(hmacSecret)), encode(public))
	})
	newToken := func(path string) request {
		claims := jwt.MapClaims{"jti": rand.Text()}
		return request{Path: path, Key: mint(t, jwt.SigningMethodEdDSA, private, "one", claims)}
	}
	auth := func(path string) string {
		return "api_auth " + path + " { jwt { jwks_url http://" + provider.Addr + "/jwks?for=" + path + " } }; "
	}
	c := rig.StartCaddy(t, rig.Config{Site: auth("/used") + auth("/unused") + "PROXY"})
	for range 3 {
		c.Do(newToken("/used")).Want(200)
	}
	provider.WantDeliveries(1)
	signedWithPublishedSecret := mint(t, jwt.SigningMethodHS256, []byte(hmacSecret), "shared", nil)
	c.Do(request{Path: "/used", Key: signedWithPublishedSecret}).WantCode(401, "token_invalid")

	provider.Stop()
	rig.Must(t, c.Reload())
	c.Do(newToken("/used")).Want(200)
	c.Do(newToken("/unused")).WantCode(503, "store_unavailable")
}
