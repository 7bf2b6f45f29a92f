// Package exchange follows one request from its arrival to its settlement.
//
// Each directive adds what it takes to the request's Exchange: a caller, an admission,
// a claim or a hold. The exchange sees every call that a proxy makes, and watches the
// response. It then gathers the Evidence, and Decide says what becomes of all that was
// taken. The order of the directives changes none of this.
//
// A method that turns a request away returns a *problem.Problem, or a Misplaced error.
package exchange

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/node"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

// state is a stage that a request has reached. A config can leave stages out, or
// change their order, so an exchange keeps the set of those that it has entered.
type state uint8

const (
	identified state = 1 << iota // by Identify, also as anonymous
	admitted                     // by Reserve: a limit has been spent
	claimed                      // by NeedClaim: the request has a key, and is sent only under that
	held                         // by Reserve: a meter has taken the request on
	sent                         // by Send: a proxy has been given the operation
	answered                     // by the writer: the response has its status
	settled                      // by settle: the ending is decided
)

// Settings are what a config says of all of its requests.
type Settings struct {
	Plans *plan.Set
	// Readers are those of every api_auth.
	Readers []*credential.Reader
	// Shadow is the config's value of the shadow switch.
	Shadow bool
	// Keyring returns the keys of the config that is being served, which can be a later one.
	Keyring func() auth.Keyring
	Log     *zap.Logger
	// Plugins says that the routes have a handler which may carry a request out by itself.
	Plugins bool
	// CachePlugin says that they have a cache.
	CachePlugin bool
	// ForModelSDKs says that refusals are in OpenAI's or Anthropic's format.
	ForModelSDKs bool
}

// requestStore is what an exchange needs of its node's store.
type requestStore interface {
	store.Reserver
	credential.Store
	limit.Store
	limit.SlotStore
	abuse.Rhythms
}

// Arrival is what the server says of a request.
type Arrival struct {
	Settings *Settings
	// Method and URL are as the client sent them, before any rewrite.
	Method string
	URL    *url.URL
	// ClientIP is empty on a unix socket.
	ClientIP        string
	ViaTrustedProxy bool
	Answers         Answers
}

// Exchange is one request and its response. It is used by one goroutine at a time.
type Exchange struct {
	Arrival
	ID     string
	Caller auth.Caller
	Plan   *plan.Plan
	// RejectedCredential is set if the credential is known, and no longer good.
	RejectedCredential *auth.Refusal
	// Node is set between Enter and Leave.
	Node *node.Node
	// Budget is the context of the store calls that come before the upstream's.
	Budget store.Budget
	// Shadowed names the last rule that would have acted, but for shadow mode.
	Shadowed string
	// EndedBy is the need for which Reserve has refused or replayed the request. It can be that of an
	// earlier directive than the one that has called Reserve.
	EndedBy Need

	reached  state
	identity identity
	guards   guards
	limits   admissions
	slots    []*slot
	needs    needs
	claim    *claim
	hold     *hold
	// onlyReplays is set while PassToReplay runs.
	onlyReplays bool
	// linger is nil unless the request outlives its client.
	linger *linger
	// askedForUsage outlasts the hold, since an error route can meter the request again.
	askedForUsage bool
	calls         calls
	stream        stream
	// refusal is our last. interrupted says that the handlers which are running now
	// have ended the request, and not the upstream.
	refusal     *problem.Problem
	interrupted interruption

	front  frontWriter
	writer *writer
	values headerValues
}

// interruption is why a request ended at one of our directives.
type interruption uint8

const (
	refused interruption = iota + 1
	limited
	replayed
)

func (x *Exchange) store() requestStore { return x.Node.Store }

func (x *Exchange) enter(s state)    { x.reached |= s }
func (x *Exchange) has(s state) bool { return x.reached&s != 0 }

// Arrive starts the exchange. It gives the request its ID, and removes what a client
// must not send.
func (x *Exchange) Arrive(w http.ResponseWriter, r *http.Request, a Arrival) {
	x.Arrival, x.ID = a, requestID(r, a.ViaTrustedProxy)
	x.Caller, x.Plan = auth.Caller{Type: auth.Anonymous}, a.Settings.Plans.Of(nil)
	x.Budget.Owner = x.findOwner()
	removeForgeries(r)
	r.Header[requestIDHeader], w.Header()[requestIDHeader] = x.values.of(x.ID), x.values.of(x.ID)

	// HTTP/3 cannot say in its header that no body follows. A preflight has none.
	if r.ProtoMajor == 3 && r.ContentLength < 0 && asksForCORS(r) {
		r.Body, r.ContentLength = http.NoBody, 0
	}
}

const maxRequestIDLength = 128

// requestID returns the ID that a trusted proxy gave the request, or a new one.
func requestID(r *http.Request, viaTrustedProxy bool) string {
	given := r.Header[requestIDHeader]
	if viaTrustedProxy && len(given) == 1 && given[0] != "" && len(given[0]) <= maxRequestIDLength &&
		!strings.ContainsFunc(given[0], func(r rune) bool { return r <= ' ' || r > '~' }) {
		return given[0]
	}
	// A version 4 UUID. It is no secret, and the runtime's generator is much the quicker.
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:], rand.Uint64()&^0xf000|0x4000)
	binary.BigEndian.PutUint64(id[8:], rand.Uint64()>>2|1<<63)
	return id.String()
}

// Enter is called by the outermost of our handlers, which must go on with the writer
// that it returns, and call Leave. An error route can enter again after that.
func (x *Exchange) Enter(n *node.Node, w http.ResponseWriter) http.ResponseWriter {
	x.reached &^= settled
	x.Node, x.interrupted, x.front = n, 0, frontWriter{ResponseWriter: w, x: x}
	return &x.front
}

// Leave settles a request that one of our handlers ended before it was sent on.
func (x *Exchange) Leave() {
	x.stopWatchingStream()
	x.front.hideSubprotocol()
	if x.front.status == 0 { // an error route will answer, or the server with an empty 200
		x.front.keepFromCaches()
		x.hideFunds(x.front.Header())
	}
	if x.interrupted != 0 {
		_ = x.settle(x.evidence(Result{})) // only a charge or a response can fail to be stored
	}
	x.vacate()
	x.Node = nil
}

// Refuse records that a handler of ours has ended the request. p is nil if the config is at fault.
// It returns what the caller is to be told, which can be less than the account's owner finds in the record.
func (x *Exchange) Refuse(p *problem.Problem) *problem.Problem {
	if x.interrupted != limited {
		x.interrupted = refused
	}
	x.refusal = nil
	if p != nil {
		x.Node.Refusals.Note(x.describeRefusal(p))
		x.refusal = x.discreet(p)
	}
	return x.refusal
}

func (x *Exchange) describeRefusal(p *problem.Problem) refusal.Record {
	const maxMethodBytes, maxMessageBytes = 32, 400
	r := refusal.Record{
		Time: time.Now().UTC().Truncate(time.Millisecond), RequestID: x.ID, Status: p.Status, Code: p.Code, Message: cut(p.Message, maxMessageBytes),
		Account: x.Account(), KeyID: x.Caller.KeyID, Subject: x.Caller.Subject, IP: x.ClientIP, Method: cut(x.Method, maxMethodBytes), Path: x.shortPath(),
	}
	if x.RejectedCredential != nil {
		r.Account, r.KeyID = x.RejectedCredential.Account, x.RejectedCredential.KeyID
	}
	return r
}

func cut(text string, maxBytes int) string { return text[:min(len(text), maxBytes)] }

// Misplaced fails a request that meets the directives in an order that is not safe.
type Misplaced string

func (m Misplaced) Error() string { return string(m) }

func misplaced(format string, args ...any) error { return Misplaced(fmt.Sprintf(format, args...)) }

// AsRefusal returns the refusal for an error from a rule that uses the store. The store
// has logged its own failure, and the caller is not told of its details.
func AsRefusal(err error) *problem.Problem {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return p
	}
	return problem.StoreUnavailable
}

func isStoreError(err error) bool { return !errors.As(err, new(*problem.Problem)) }

// shortPath returns as much as is recorded of the path that the client sent.
func (x *Exchange) shortPath() string {
	const maxBytes = 512
	return cut(x.URL.EscapedPath(), maxBytes)
}

// String keeps the credential out of anything that prints the exchange.
func (x *Exchange) String() string { return x.ID }
