package exchange

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// ClaimRules are the rules of one api_idempotency.
type ClaimRules struct {
	idempotency.Policy
	Methods, Headers []string
	Required         bool
	// Scope is "account", "key" or "public". Any other value counts as "account".
	Scope     string
	ReleaseOn httpstatus.Set
	// Timeout is how long the upstream call goes on after the client has left.
	Timeout                         time.Duration
	MaxRequestSize, MaxResponseSize int64
	// FailOpen sends a request on with no record while the store fails.
	FailOpen bool
}

// claim is a keyed request's right to be sent.
type claim struct {
	rules      *ClaimRules
	key        string
	request    idempotency.Request
	body       *buffer.Buffer
	onlyReplay bool
	// requested is the request's try at the key. Once it is decided, attempt, failedOpen or stored is set.
	requested *idempotency.Attempt
	// attempt is nil unless the key is ours, and has yet to be settled.
	attempt *idempotency.Attempt
	// failedOpen is set while the request may be sent on with no record.
	failedOpen bool
	// stored is the response to replay, and replayed is set once the replay has begun.
	stored   *idempotency.Response
	replayed bool
}

// open reports whether the request may still be sent under the claim.
func (c *claim) open() bool { return c.attempt != nil || c.failedOpen }

// ErrNoScope refuses a key when nothing tells its caller from any other, who could then
// read that caller's responses.
var ErrNoScope = errors.New("the caller of a keyed request is not known")

// Key returns the idempotency key of a request that the rules cover, or "".
func (x *Exchange) Key(r *http.Request, rules *ClaimRules) (string, error) {
	// Go's server passes on a method in any letter case, and some upstreams accept it.
	covered := slices.ContainsFunc(rules.Methods, func(m string) bool { return strings.EqualFold(m, r.Method) })
	isWebSocket := r.Method == http.MethodGet && httpguts.HeaderValuesContainsToken(r.Header["Upgrade"], "websocket")
	if !covered || isWebSocket || x.has(claimed) || x.Preflight() {
		return "", nil
	}
	key, err := idempotency.KeyFrom(r.Header, rules.Headers)
	if err != nil {
		return "", problem.IdempotencyKeyInvalid(err)
	}
	if key == "" && rules.Required {
		return "", problem.IdempotencyKeyMissing(rules.Headers[0])
	}
	return key, nil
}

// Keyed is a request's idempotency key, and how it is to be used.
type Keyed struct {
	Rules *ClaimRules
	Key   string
	// Scope is the value of the rules' placeholder, if their scope is a placeholder.
	Scope string
	// OnlyReplay has Reserve fail with ErrNoReplay if the key is free.
	OnlyReplay bool
}

// NeedClaim reads a keyed request's body, and adds its claim to its needs. Call free once the request has ended.
func (x *Exchange) NeedClaim(w http.ResponseWriter, r *http.Request, k Keyed) (free func(), err error) {
	id, ok := x.operationID(r, k.Rules, k.Key, k.Scope)
	if !ok {
		return nil, ErrNoScope
	}
	// From here on no proxy sends the request, not even an error route's, unless the claim is open.
	c := &claim{rules: k.Rules, key: k.Key}
	x.claim = c
	x.calls = calls{target: targetOf(r)}
	x.revert(sent) // what a hold has seen was not under this key
	x.enter(claimed)

	c.body, err = x.readBody(w, r, buffer.Requests, k.Rules.MaxRequestSize)
	if err != nil {
		return nil, err
	}
	wanted := idempotency.Claim{
		ID:         id,
		Operation:  x.describe(r, k.Key, c.body.Bytes),
		Owner:      x.Owner(),
		Generation: x.Caller.Generation(),
		MaxStored:  x.Plan.MaxStored,
	}
	c.onlyReplay = k.OnlyReplay
	if k.OnlyReplay {
		c.body.Free()
		c.requested = x.Node.Keeper.NewLookup(&k.Rules.Policy, wanted)
	} else {
		c.requested = x.Node.Keeper.NewAttempt(&k.Rules.Policy, wanted)
	}
	x.needs.claim = c
	return c.body.Free, nil
}

// confirmClaim takes what the store has answered. The claim stays among the needs if it is to be made again.
func (x *Exchange) confirmClaim(
	ctx context.Context, gone <-chan struct{}, c *claim, holder *idempotency.Record, err error,
) error {
	c.stored, err = c.requested.Confirm(ctx, gone, holder, err)
	if errors.Is(err, idempotency.ErrAskAgain) {
		return nil
	}
	x.needs.claim = nil
	switch {
	case c.stored != nil:
		x.needs.hold = nil // a replay is free
	case err == nil:
		c.attempt = c.requested
	case errors.Is(err, idempotency.ErrNothingStored):
		return ErrNoReplay
	case c.rules.FailOpen && !c.onlyReplay && isStoreError(err):
		c.failedOpen = true
	default:
		return AsRefusal(err)
	}
	return nil
}

// cancel gives up a claim for which the store was asked. err is the store's error, if any. c may be nil.
func (c *claim) cancel(err error) {
	if c != nil {
		c.requested.Cancel(err)
	}
}

// release frees the key of a request that will not be sent.
func (c *claim) release() {
	if c.attempt != nil {
		c.attempt.Release()
	}
	c.attempt, c.failedOpen = nil, false
}

// useClaim makes the request ready to be sent under its claim.
func (x *Exchange) useClaim(r *http.Request, c *claim) {
	if !x.Caller.Known() {
		// The request's replays would never reach api_auth, so nothing may be stored.
		x.identity.tookForAnonymous = "api_idempotency"
	}
	prepareToSend(r, c.key, c.body.Bytes)
}

// operationID places a key in its scope.
func (x *Exchange) operationID(r *http.Request, rules *ClaimRules, key, value string) (idempotency.ID, bool) {
	c := &x.Caller
	account := x.Account()
	environment, kind := string(c.Environment), string(c.Type)
	switch {
	case rules.Scope == "public":
		return idempotency.NewID(account, key, "public", environment), true
	case value != "":
		return idempotency.NewID(account, key, "value", environment, kind, value), true
	case !c.Known():
		credential := cmp.Or(strings.Join(r.Header["Authorization"], "\n"), x.identity.credential.Value)
		return idempotency.NewID("", key, "authorization", credential), credential != ""
	case rules.Scope == "key":
		return idempotency.NewID(account, key, "key", environment, kind, c.Subject, c.KeyID), true
	default:
		return idempotency.NewID(account, key, "account", environment, kind, c.Subject), true
	}
}

func (x *Exchange) describe(r *http.Request, key string, body []byte) idempotency.Operation {
	// The host is without its port, which can differ between the nodes of a fleet.
	request := idempotency.Request{Method: x.Method, Host: (&url.URL{Host: r.Host}).Hostname(), URI: x.URL.RequestURI()}
	x.claim.request = request
	request.ContentType = strings.Join(r.Header["Content-Type"], ",")
	request.ContentEncoding = strings.Join(r.Header["Content-Encoding"], ",")
	request.Body = body
	return idempotency.Operation{
		Fingerprint: request.Fingerprint(),
		Account:     x.Account(),
		KeyID:       x.Caller.KeyID,
		Key:         key,
		Method:      x.Method,
		Path:        x.shortPath(),
		RequestID:   x.ID,
		StartedAt:   time.Now().UnixMilli(),
	}
}

// prepareToSend gives r its buffered body back, in a form that Go's transport will not
// resend when a reused connection dies before the answer.
func prepareToSend(r *http.Request, key string, body []byte) {
	// The transport resends no request whose body it cannot get again.
	r.Body, r.GetBody = io.NopCloser(bytes.NewReader(body)), nil
	r.Header["Tollgate-Idempotency-Key"] = []string{key}
	if len(body) == 0 || len(r.Trailer) == 0 {
		// With its length known, a body that FastCGI or request_body refuses is not sent in part.
		r.ContentLength, r.TransferEncoding = int64(len(body)), nil
	}
	if len(body) == 0 {
		// The transport resends a request that has no body, if it has either of these headers.
		for _, name := range idempotency.KeyHeaders {
			delete(r.Header, name)
		}
	}
	// The body is here already, and a switch of protocol could not be recorded.
	delete(r.Header, "Expect")
	delete(r.Header, "Upgrade")
	removeFromList(r.Header, "Connection", func(name string) bool { return strings.EqualFold(name, "Upgrade") })
}

func hasKeyHeader(h http.Header) bool {
	return slices.ContainsFunc(idempotency.KeyHeaders, func(name string) bool { return h[name] != nil })
}

// Failure is an error for the server's error routes to answer.
type Failure struct {
	Status  int
	Message string
}

func (f *Failure) Error() string { return f.Message }

func (x *Exchange) replay(w http.ResponseWriter, r *http.Request, c *claim) error {
	c.body.Free()
	stored := c.stored
	c.stored = nil // the exchange can outlast the memory that is counted for the response
	// The client may be slow to read the body.
	free, refusal := buffer.Responses.Adopt(x.Owner(), stored.Body)
	if refusal != nil {
		return refusal
	}
	defer free()
	x.interrupted = replayed
	c.replayed = true
	if stored.Replay(w, r) != nil {
		panic(http.ErrAbortHandler) // so that no client takes a part for the whole
	}
	if stored.Failure != nil {
		return &Failure{Status: stored.Status, Message: *stored.Failure}
	}
	return nil
}

// Replayed reports whether the request has been answered with a stored response.
func (x *Exchange) Replayed() bool { return x.interrupted == replayed }
