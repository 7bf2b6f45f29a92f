package token

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// fetchTakes is not zero, so that a request gets ahead of a fetch unless it waits for it.
const fetchTakes = time.Millisecond

// provider serves a JWKS with no socket, and so on synctest's clock.
type provider struct {
	t        *testing.T
	verifier *Verifier

	mu      sync.Mutex
	status  int
	body    string
	fetches int
}

func newProvider(t *testing.T) *provider {
	t.Helper()
	jwks, err := NewJWKS("https://provider.test/jwks", zap.NewNop())
	rig.Must(t, err)
	p := &provider{t: t, verifier: verifierOf(jwks)}
	jwks.client = new(*jwks.client)
	jwks.client.Transport = p
	return p
}

func (p *provider) RoundTrip(*http.Request) (*http.Response, error) {
	time.Sleep(fetchTakes)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fetches++
	if p.status == 0 {
		return nil, errors.New("connection refused")
	}
	w := httptest.NewRecorder()
	w.Header().Set("Location", "http://provider.test/jwks")
	w.WriteHeader(p.status)
	fmt.Fprint(w, p.body)
	return w.Result(), nil
}

// answer sets the provider's answer. With a status of zero it cannot be reached.
func (p *provider) answer(status int, body string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.status, p.body = status, body
}

// publish replaces the provider's key, and returns a token that the new key has signed. The key's
// JWK has the extra members, and stands beside keys that can verify nothing.
func (p *provider) publish(id, extra string) string {
	public, private, _ := ed25519.GenerateKey(nil)
	encode := base64.RawURLEncoding.EncodeToString
	p.answer(http.StatusOK, fmt.Sprintf(`{"keys": [7, {"kty": "future"}, {"kty": "oct", "kid": "shared", "k": %q},
		{"kty": "OKP", "crv": "Ed25519", "kid": %q, "x": %q %s}]}`,
		encode([]byte(hmacSecret)), id, encode(public), extra))
	return sign(p.t, jose.SigningKey{Algorithm: jose.EdDSA, Key: private}, members{"kid": id}, nil)
}

// want presents a token as a request does, and checks the status that the request would get.
func (p *provider) want(what, token string, status int) {
	p.t.Helper()
	got := http.StatusOK
	if p.verifier.Recall(token, time.Now()) == nil {
		_, err := p.verifier.Verify(token, time.Now())
		if refusal, ok := errors.AsType[*problem.Problem](err); ok {
			got = refusal.Status
		}
	}
	time.Sleep(fetchTakes)
	synctest.Wait()
	rig.Equal(p.t, what, got, status)
}

func TestNewKeyIsFetchedForTheFirstTokenThatNamesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newProvider(t)
		old := p.publish("one", "")
		p.want("the first key", old, 200)
		rotated := p.publish("two", "")
		time.Sleep(minFetchGap)
		p.want("the new key", rotated, 200)
		p.want("a token of the withdrawn key, which was cached", old, 401)
	})
}

func TestUnknownKeyIDsCauseOneFetchInThreeSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newProvider(t)
		p.publish("one", "")
		for i := range 300 {
			p.want("an unknown key", sign(t, hs256(hmacSecret), members{"kid": fmt.Sprint(i)}, nil), 401)
			time.Sleep(100*time.Millisecond - fetchTakes)
		}
		rig.Equal(t, "fetches in 30 seconds", p.fetches, 10)
	})
}

func TestWithdrawnKeyStopsWorkingThoughNoTokenNamesANewOne(t *testing.T) {
	for _, tc := range []struct {
		idle          time.Duration
		first, second int
	}{
		{5*time.Minute - time.Second, 200, 200},
		{5 * time.Minute, 200, 401}, // the first request does not wait for the refresh
		{10 * time.Minute, 401, 401},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := newProvider(t)
			old := p.publish("one", "")
			p.want("before it is withdrawn", old, 200)
			p.publish("two", "")
			time.Sleep(tc.idle)
			p.want(fmt.Sprint("the first request after ", tc.idle), old, tc.first)
			p.want(fmt.Sprint("the second request after ", tc.idle), old, tc.second)
		})
	}
}

func TestKnownKeysOutlastAFailingProvider(t *testing.T) {
	for status, body := range map[int]string{0: "", 500: `{"keys": []}`, 302: `{"keys": []}`, 200: "<html>"} {
		synctest.Test(t, func(t *testing.T) {
			p := newProvider(t)
			known := p.publish("one", "")
			p.want("before the failure", known, 200)
			rotated := p.publish("two", "")
			mended := p.body
			p.answer(status, body)
			for range 3 {
				time.Sleep(24 * time.Hour)
				p.want(fmt.Sprint("a known key, after ", status), known, 200)
				p.want(fmt.Sprint("an unknown key, after ", status), rotated, 503)
			}
			rig.Equal(t, "fetches", p.fetches, 4)
			p.answer(http.StatusOK, mended)
			time.Sleep(minFetchGap)
			p.want("the new key, once the provider is back", rotated, 200)
		})
	}
}

func TestProviderThatIsDownAtFirstIsTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newProvider(t)
		token := p.publish("one", "")
		document := p.body
		p.answer(0, "")
		p.want("while it is down", token, 503)
		p.answer(http.StatusOK, document)
		p.want("before it is tried again", token, 503)
		time.Sleep(minFetchGap)
		p.want("after three seconds", token, 200)
	})
}

func TestOnlyAPublicKeyForSignaturesIsUsed(t *testing.T) {
	for extra, status := range map[string]int{
		`, "use": "sig", "alg": "EdDSA"`: 200, `, "x5c": ["damaged"]`: 200,
		`, "use": "enc"`: 401, `, "alg": "RS256"`: 401,
	} {
		synctest.Test(t, func(t *testing.T) {
			p := newProvider(t)
			p.want("a key with "+extra, p.publish("one", extra), status)
			p.want("a published secret", sign(t, hs256(hmacSecret), members{"kid": "shared"}, nil), 401)
		})
	}
}
