package exchange

import (
	"bytes"
	"cmp"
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
	// Scope is "account", "key" or "public". Any other counts as "account".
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
	rules   *ClaimRules
	request idempotency.Request
	// attempt is nil unless the key is ours, and has yet to be settled.
	attempt *idempotency.Attempt
	// failedOpen is set while the request is being sent on with no record.
	failedOpen bool
	replayed   bool
}

// open reports whether the request may still be sent under the claim.
func (c *claim) open() bool { return c.attempt != nil || c.failedOpen }

// ErrNoScope refuses a key when nothing tells its caller from any other, who could then
// read this one's responses.
var ErrNoScope = errors.New("the caller of a keyed request is not known")

// Key returns the idempotency key of a request that the rules cover, or "".
func (x *Exchange) Key(r *http.Request, rules *ClaimRules) (string, error) {
	// Go's server passes on a method in any letter case, and some upstreams accept it.
	if !slices.ContainsFunc(rules.Methods, func(m string) bool { return strings.EqualFold(m, r.Method) }) || x.has(claimed) || x.Preflight() ||
		r.Method == http.MethodGet && httpguts.HeaderValuesContainsToken(r.Header["Upgrade"], "websocket") {
		return "", nil
	}
	switch key, err := idempotency.KeyFrom(r.Header, rules.Headers); {
	case err != nil:
		return "", problem.IdempotencyKeyInvalid(err)
	case key == "" && rules.Required:
		return "", problem.IdempotencyKeyMissing(rules.Headers[0])
	default:
		return key, nil
	}
}

// Claim sends a keyed request on, or replays its stored response. scope is the value of
// the rules' placeholder, if they have one. meter, unless nil, is the next handler's.
func (x *Exchange) Claim(w http.ResponseWriter, r *http.Request, rules *ClaimRules, key, scope string, meter *HoldRules, next Next) error {
	id, ok := x.operationID(r, rules, key, scope)
	if !ok {
		return ErrNoScope
	}
	c := &claim{rules: rules}
	x.claim, x.calls = c, calls{target: targetOf(r)}
	x.reached &^= sent // what a hold has seen was not under this key
	x.enter(claimed)

	body, err := x.readBody(w, r, buffer.Requests, rules.MaxRequestSize)
	if err != nil {
		return err
	}
	defer body.Free()
	var via idempotency.Claimer = x.Node.Store
	if x.SharesCalls() {
		via = sharedClaim{x, meter}
	}
	wanted := idempotency.Claim{
		ID: id, Operation: x.describe(r, key, body.Bytes), Owner: x.Owner(), Generation: x.Caller.Generation(),
		MaxStored: x.Settings.Plans.Of(x.Caller.Account).MaxStored,
	}
	attempt, stored, err := x.Node.Keeper.Begin(&x.Budget, via, r.Context().Done(), &rules.Policy, wanted)
	if refusal := x.AdmitWaiting(); refusal != nil {
		return refusal
	}
	switch {
	case stored != nil:
		body.Free()
		return x.replay(w, r, stored)
	case err != nil && (!rules.FailOpen || !isStoreError(err)):
		return AsRefusal(err)
	case !x.Caller.Known():
		// Its replays would never reach api_auth, so nothing may be stored.
		x.identity.tookForAnonymous = "api_idempotency"
	}
	prepareToSend(r, key, body.Bytes)
	if c.attempt = attempt; attempt == nil {
		c.failedOpen = true
		defer func() { c.failedOpen = false }()
		return next(w, r).Err
	}
	return x.watch(w, r, next)
}

// operationID places a key in its scope.
func (x *Exchange) operationID(r *http.Request, rules *ClaimRules, key, value string) (idempotency.ID, bool) {
	c, account := &x.Caller, x.Account()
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
	// It resends no request whose body it cannot get again.
	r.Body, r.GetBody = io.NopCloser(bytes.NewReader(body)), nil
	r.Header["Tollgate-Idempotency-Key"] = []string{key}
	if len(body) == 0 || len(r.Trailer) == 0 {
		// With its length known, a body that FastCGI or request_body refuses is not sent in part.
		r.ContentLength, r.TransferEncoding = int64(len(body)), nil
	}
	if len(body) == 0 {
		// It resends one that has no body and either of these.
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

func (x *Exchange) replay(w http.ResponseWriter, r *http.Request, stored *idempotency.Response) error {
	free, refusal := buffer.Responses.Adopt(x.Owner(), stored.Body) // the client may be slow to read it
	if refusal != nil {
		return refusal
	}
	defer free()
	x.interrupted, x.claim.replayed = replayed, true
	if stored.Replay(w, r) != nil {
		panic(http.ErrAbortHandler) // so that no client takes a part for the whole
	}
	if stored.Failure != nil {
		return &Failure{stored.Status, *stored.Failure}
	}
	return nil
}

// Replayed reports whether the request has been answered with a stored response.
func (x *Exchange) Replayed() bool { return x.interrupted == replayed }
