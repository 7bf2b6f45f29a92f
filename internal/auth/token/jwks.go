package token

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"go.uber.org/zap"
)

const (
	fetchTimeout = 5 * time.Second
	// minFetchGap bounds the fetches that tokens with unknown key IDs can cause.
	minFetchGap  = 3 * time.Second
	refreshAfter = 5 * time.Minute

	maxJWKSBytes = 1 << 20
	maxJWKSKeys  = 100
)

// JWKS is a KeySource at a URL. It is fetched when tokens need it, and its last
// good keys serve for as long as it cannot be.
type JWKS struct {
	url string
	log *zap.Logger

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
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("jwks_url must start with https:// or http:// and a host")
	}
	return &JWKS{url: address, log: log.With(zap.String("jwks_host", u.Host))}, nil
}

// Current implements KeySource. It refreshes old keys in the background.
func (j *JWKS) Current(now time.Time) *KeySet {
	if now.UnixNano() >= j.refreshAt.Load() {
		j.startFetch(now)
	}
	if now.UnixNano() >= j.staleAt.Load() {
		return nil // after an idle spell, one of them may have been withdrawn
	}
	return j.keys.Load()
}

// WithID implements KeySource.
func (j *JWKS) WithID(id string, now time.Time) (*KeySet, error) {
	if set := j.Current(now); set != nil && slices.ContainsFunc(set.keys, func(k key) bool { return id == "" || k.id == id }) {
		return set, nil
	}
	if fetched := j.startFetch(now); fetched != nil {
		<-fetched
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.keys.Load(), j.err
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
	resp, err := jwksClient.Get(j.url)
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
		if set, err = parseJWKS(body); err == nil {
			j.body = body
			j.keys.Store(set)
		}
	}
	switch j.fetchedAt = time.Now(); {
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

// parseJWKS passes over each key that is not one for signatures, or that it cannot read.
func parseJWKS(body []byte) (*KeySet, error) {
	var document struct{ Keys []json.RawMessage }
	if json.Unmarshal(body, &document) != nil || document.Keys == nil {
		return nil, errors.New(`the answer is not a JSON object with "keys", of at most 1 MiB`)
	}
	set := new(KeySet)
	for _, raw := range document.Keys {
		var jwk jose.JSONWebKey
		if jwk.UnmarshalJSON(raw) != nil || jwk.Use != "" && jwk.Use != "sig" {
			continue
		}
		k, err := publicKey(jwk.Key)
		if k.id = jwk.KeyID; jwk.Algorithm != "" {
			k.algorithms = slices.DeleteFunc(slices.Clone(k.algorithms), func(alg jose.SignatureAlgorithm) bool { return string(alg) != jwk.Algorithm })
		}
		if err == nil && len(set.keys) < maxJWKSKeys {
			set.keys = append(set.keys, k)
		}
	}
	return set, nil
}
