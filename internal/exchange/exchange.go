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
// change their order, so an exchange keeps the set of stages that it has entered.
type state uint8

const (
	identified state = 1 << iota // by Identify, also as anonymous
	admitted                     // by Reserve: a limit has been spent
	claimed                      // by NeedClaim: the request has a key, and is sent only under its claim
	held                         // by Reserve: a meter has taken the request on
	sent                         // by Send: a proxy has been given the operation
	answered                     // by the writer: the response has its status
	settled                      // by settle: the ending is decided
)

// Settings are what a config says of all of its requests.
type Settings struct {
	Plans *plan.Set
	// Readers has the credential reader of each api_auth.
	Readers []*credential.Reader
	// Shadow is the config's value of the shadow switch.
	Shadow bool
	// Keyring returns the keys of the config that is being served, which can be a later config.
	Keyring func() auth.Keyring
	Log     *zap.Logger
	// Plugins says that the routes have a handler which may carry a request out by itself.
	Plugins bool
	// CachePlugin says that the routes have a cache.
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
	// EndedBy is the need for which Reserve has refused or replayed the request. It can belong to a
	// directive before the one that has called Reserve.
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
	// refusal is the last refusal that one of our directives has given.
	refusal *problem.Problem
	// interrupted says why the handlers that are running now, and not the upstream, have ended the request.
	interrupted interruption

	front  frontWriter
	writer *writer
}

// interruption is why a request ended at one of our directives.
type interruption uint8

const (
	notInterrupted interruption = iota
	refused
	limited
	replayed
)

func (x *Exchange) store() requestStore { return x.Node.Store }

func (x *Exchange) enter(s state)    { x.reached |= s }
func (x *Exchange) revert(s state)   { x.reached &^= s }
func (x *Exchange) has(s state) bool { return x.reached&s != 0 }

// isRefused reports whether one of our directives, which can be a rate limit, has turned the request away.
func (x *Exchange) isRefused() bool { return x.interrupted == refused || x.interrupted == limited }

// Arrive starts the exchange. It gives the request its ID, and removes what a client
// must not send.
func (x *Exchange) Arrive(w http.ResponseWriter, r *http.Request, a Arrival) {
	x.Arrival = a
	x.ID = requestID(r, a.ViaTrustedProxy)
	x.Caller = auth.Caller{Type: auth.Anonymous}
	x.Plan = a.Settings.Plans.Of(nil)
	x.Budget.Owner = x.findOwner()
	removeForgeries(r)
	r.Header.Set(requestIDHeader, x.ID)
	w.Header().Set(requestIDHeader, x.ID)

	// HTTP/3 cannot say in its header that no body follows. A preflight has none.
	if r.ProtoMajor == 3 && r.ContentLength < 0 && asksForCORS(r) {
		r.Body, r.ContentLength = http.NoBody, 0
	}
}

const maxRequestIDLength = 128

// requestID returns the ID that a trusted proxy gave the request, or a new ID.
func requestID(r *http.Request, viaTrustedProxy bool) string {
	given := r.Header[requestIDHeader]
	if viaTrustedProxy && len(given) == 1 && isValidRequestID(given[0]) {
		return given[0]
	}
	return newRequestID()
}

func isValidRequestID(id string) bool {
	isNotVisibleASCII := func(r rune) bool { return r <= ' ' || r > '~' }
	return id != "" && len(id) <= maxRequestIDLength && !strings.ContainsFunc(id, isNotVisibleASCII)
}

// newRequestID returns a random UUID. The ID is no secret, so it is not worth the system call that
// crypto/rand can make.
func newRequestID() string {
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:8], rand.Uint64())
	binary.BigEndian.PutUint64(id[8:], rand.Uint64())
	id[6] = id[6]&0x0f | 0x40 // version 4
	id[8] = id[8]&0x3f | 0x80 // the variant of RFC 9562
	return id.String()
}

// Enter is called by the outermost of our handlers, which must go on with the writer
// that it returns, and call Leave. An error route can enter again after that.
func (x *Exchange) Enter(n *node.Node, w http.ResponseWriter) http.ResponseWriter {
	x.revert(settled)
	x.Node = n
	x.interrupted = notInterrupted
	x.front = frontWriter{ResponseWriter: w, x: x}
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
	if x.interrupted != notInterrupted {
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
		x.refusal = x.redact(p)
	}
	return x.refusal
}

func (x *Exchange) describeRefusal(p *problem.Problem) refusal.Record {
	const maxMethodBytes, maxMessageBytes = 32, 400
	r := refusal.Record{
		Time:      time.Now().UTC().Truncate(time.Millisecond),
		RequestID: x.ID,
		Status:    p.Status,
		Code:      p.Code,
		Message:   truncate(p.Message, maxMessageBytes),
		Account:   x.Account(),
		KeyID:     x.Caller.KeyID,
		Subject:   x.Caller.Subject,
		IP:        x.ClientIP,
		Method:    truncate(x.Method, maxMethodBytes),
		Path:      x.shortPath(),
	}
	if x.RejectedCredential != nil {
		r.Account, r.KeyID = x.RejectedCredential.Account, x.RejectedCredential.KeyID
	}
	return r
}

func truncate(text string, maxBytes int) string { return text[:min(len(text), maxBytes)] }

// Misplaced fails a request that meets the directives in an order that is not safe.
type Misplaced string

func (m Misplaced) Error() string { return string(m) }

func misplaced(format string, args ...any) error { return Misplaced(fmt.Sprintf(format, args...)) }

// AsRefusal returns the refusal for an error from a rule that uses the store. The store
// has logged its own failure, and the caller is not told the details.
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
	return truncate(x.URL.EscapedPath(), maxBytes)
}

// String keeps the credential out of anything that prints the exchange.
func (x *Exchange) String() string { return x.ID }
