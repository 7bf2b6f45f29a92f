package token

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
)

const (
	fetchTimeout = 5 * time.Second
	// minFetchGap bounds the fetches that tokens with unknown key IDs can cause.
	minFetchGap  = 3 * time.Second
	refreshAfter = 5 * time.Minute

	maxJWKSBytes = 1 << 20
	maxJWKSKeys  = 100
)

// JWKS is a KeySource at a URL. It is fetched when tokens need it, and the last
// good keys serve for as long as fetches fail.
type JWKS struct {
	url    string
	client *http.Client
	log    *zap.Logger

	keys atomic.Pointer[KeySet]
	// In Unix nanoseconds. From staleAt the keys are not used until a fetch has been tried.
	refreshAt, staleAt atomic.Int64

	mu        sync.Mutex
	fetching  chan struct{}
	fetchedAt time.Time
	body      []byte
	err       error
}

var jwksClient = &http.Client{
	Timeout: fetchTimeout,
	// A redirect could lead from HTTPS to HTTP.
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// NewJWKS returns a source that has fetched nothing yet.
func NewJWKS(address string, log *zap.Logger) (*JWKS, error) {
	u, ok := netaddr.ParseWebURL(address)
	if !ok {
		return nil, errors.New("jwks_url must start with https:// or http:// and a host")
	}
	return &JWKS{url: address, client: jwksClient, log: log.With(zap.String("jwks_host", u.Host))}, nil
}

// Current implements KeySource. It refreshes old keys in the background.
func (j *JWKS) Current(now time.Time) *KeySet {
	if now.UnixNano() >= j.refreshAt.Load() {
		j.startFetch(now)
	}
	if now.UnixNano() >= j.staleAt.Load() {
		return nil // after an idle spell, a key may have been withdrawn
	}
	return j.keys.Load()
}

// WithID implements KeySource.
func (j *JWKS) WithID(id string, now time.Time) (*KeySet, error) {
	if set := j.Current(now); set.has(id) {
		return set, nil
	}
	if fetched := j.startFetch(now); fetched != nil {
		<-fetched
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	set := j.keys.Load()
	if set.has(id) {
		return set, nil // even if the fetch has failed
	}
	return set, j.err
}

// startFetch returns a channel that is closed when a fetch ends, or nil if it is too soon for one.
func (j *JWKS) startFetch(now time.Time) <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.fetching == nil && now.Sub(j.fetchedAt) >= minFetchGap {
		j.fetching = make(chan struct{})
		j.refreshAt.Store(now.Add(fetchTimeout).UnixNano())
		go func() { j.finishFetch(j.fetch()) }()
	}
	return j.fetching
}

func (j *JWKS) fetch() ([]byte, error) {
	resp, err := j.client.Get(j.url)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %d", resp.StatusCode)
	}
	return io.ReadAll(io.LimitReader(resp.Body, maxJWKSBytes))
}

func (j *JWKS) finishFetch(body []byte, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if err == nil && (j.body == nil || !bytes.Equal(body, j.body)) {
		var set *KeySet
		if set, err = parseJWKS(body, j.log); err == nil {
			j.body = body
			j.keys.Store(set)
		}
	}
	j.fetchedAt = time.Now()
	switch {
	case err != nil && j.err == nil:
		j.log.Error("could not fetch the JWKS; the keys that are known go on working", zap.Error(err))
	case err == nil:
		j.refreshAt.Store(j.fetchedAt.Add(refreshAfter).UnixNano())
	}
	j.err = err
	j.staleAt.Store(j.fetchedAt.Add(2 * refreshAfter).UnixNano())
	close(j.fetching)
	j.fetching = nil
}

// parseJWKS passes over each key that cannot verify a signature, and logs why.
func parseJWKS(body []byte, log *zap.Logger) (*KeySet, error) {
	var document struct{ Keys []json.RawMessage }
	if json.Unmarshal(body, &document) != nil || document.Keys == nil {
		return nil, errors.New(`the answer is not a JSON object with "keys", of at most 1 MiB`)
	}
	set := new(KeySet)
	for i, raw := range document.Keys {
		var jwk claims
		_ = json.Unmarshal(raw, &jwk) // what is not an object has no kty, and is refused for that
		switch k, err := parseJWK(jwk); {
		case len(set.keys) == maxJWKSKeys:
			log.Warn("the JWKS has too many keys, so the last are not used", zap.Int("unused", len(document.Keys)-i))
			return set, nil
		case err == nil:
			set.keys = append(set.keys, k)
		case i-len(set.keys) < maxJWKSKeys:
			log.Warn("a key of the JWKS is not used", zap.String("kid", jwk.id("kid")), zap.Error(err))
		}
	}
	return set, nil
}

var toBase64URL = strings.NewReplacer("=", "", "+", "-", "/", "_")

func parseJWK(members claims) (key, error) {
	// The URL vouches for the key, so a flaw in its certificate or thumbprint does not matter.
	maps.DeleteFunc(members, func(name string, _ json.RawMessage) bool { return strings.HasPrefix(name, "x5") })
	for _, name := range []string{"n", "e", "x", "y"} {
		if number := members.id(name); number != "" {
			members[name] = strconv.AppendQuote(nil, toBase64URL.Replace(number))
		}
	}
	var jwk jose.JSONWebKey
	encoded, err := json.Marshal(members)
	if err := cmp.Or(err, jwk.UnmarshalJSON(encoded)); err != nil {
		return key{}, err
	}
	k, err := publicKey(jwk.Key)
	switch alg := jose.SignatureAlgorithm(jwk.Algorithm); {
	case err != nil:
		return k, err
	case jwk.Use != "" && jwk.Use != "sig":
		return k, fmt.Errorf("its use is %q, and not sig", jwk.Use)
	case alg != "" && !slices.Contains(k.algorithms, alg):
		return k, fmt.Errorf("its alg is %q, and not one of %s", alg, k.algorithms)
	case alg != "":
		k.algorithms = algorithms{alg}
	}
	k.id = jwk.KeyID
	return k, nil
}
