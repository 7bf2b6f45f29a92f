package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func (h *Idempotency) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !h.covers(req, r) {
		return next.ServeHTTP(w, r)
	}
	key, err := idempotency.KeyFrom(r.Header, h.headers)
	switch {
	case err != nil:
		return problem.IdempotencyKeyInvalid(err)
	case key != "":
		return h.serveKeyed(req, w, r, next, key)
	case h.Required:
		return problem.IdempotencyKeyMissing(h.headers[0])
	default:
		return next.ServeHTTP(w, r)
	}
}

func (h *Idempotency) serveKeyed(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler, key string) error {
	id, ok := h.operationID(req, r, key)
	if !ok {
		h.scopeWarning.Do(func() {
			h.log.Warn("refused a keyed request from an unknown caller with no Authorization header; " +
				"to accept such requests, set scope public or scope <placeholder>")
		})
		return problem.CredentialsMissing
	}
	body, refusal := readBody(w, r, buffer.Requests, h.maxRequestSize)
	if refusal != nil {
		return refusal
	}
	defer body.Free()

	op := describeOperation(req, r, key, body.Bytes)
	attempt, stored, err := req.backend.keeper.Begin(&req.budget, r.Context().Done(), &h.policy, id, op)
	switch {
	case stored != nil:
		body.Free()
		req.replayed, req.outcome = true, "replayed"
		return replay(w, r, stored)
	case err != nil && (h.OnStoreError != "allow" || errors.As(err, new(*problem.Problem))):
		return asRefusal(err)
	}
	if req.claimed = true; !req.caller.Known() {
		// Its replays would never reach api_auth, so nothing may be stored.
		req.tookForAnonymous = "api_idempotency"
	}
	prepareToSendOnce(r, key, body.Bytes)
	if attempt == nil {
		return next.ServeHTTP(w, r)
	}
	return h.execute(req, w, r, next, attempt)
}

// operationID places a key in its scope. It fails if nothing tells this caller
// from any other, who could then read this one's responses.
func (h *Idempotency) operationID(req *request, r *http.Request, key string) (idempotency.ID, bool) {
	var value string
	if h.scopeByValue {
		value = expandValue(req.repl, h.Scope)
	}
	c, account := &req.caller, req.account()
	environment, kind := string(c.Environment), string(c.Type)
	switch {
	case h.Scope == "public":
		return idempotency.NewID(account, key, "public", environment), true
	case value != "":
		return idempotency.NewID(account, key, "value", environment, kind, value), true
	case !c.Known():
		credential := cmp.Or(strings.Join(r.Header["Authorization"], "\n"), req.credential.value)
		return idempotency.NewID("", key, "authorization", credential), credential != ""
	case h.Scope == "key":
		return idempotency.NewID(account, key, "key", environment, kind, c.Subject, c.KeyID), true
	default:
		return idempotency.NewID(account, key, "account", environment, kind, c.Subject), true
	}
}

func describeOperation(req *request, r *http.Request, key string, body []byte) idempotency.Operation {
	sent := originalRequest(r)
	return idempotency.Operation{
		Fingerprint: idempotency.Request{
			Method: sent.Method,
			// Without the port, which can differ between the nodes of a fleet.
			Host:            (&url.URL{Host: r.Host}).Hostname(),
			URI:             sent.URL.RequestURI(),
			ContentType:     strings.Join(r.Header["Content-Type"], ","),
			ContentEncoding: strings.Join(r.Header["Content-Encoding"], ","),
			Body:            body,
		}.Fingerprint(),
		Account:   req.account(),
		Key:       key,
		Method:    sent.Method,
		Path:      shortPath(r),
		RequestID: req.id,
		StartedAt: time.Now().UnixMilli(),
	}
}

// shortPath returns as much as is recorded of the path that the client sent.
func shortPath(r *http.Request) string {
	const maxBytes = 512
	path := originalRequest(r).URL.EscapedPath()
	return path[:min(len(path), maxBytes)]
}

func replay(w http.ResponseWriter, r *http.Request, stored *idempotency.Response) error {
	room := buffer.Responses.Adopt(stored.Body) // the client may be slow to read it
	if room == nil {
		return problem.Overloaded
	}
	defer room.Free()
	if stored.Replay(w, r) != nil {
		panic(http.ErrAbortHandler) // so that no client takes a part for the whole
	}
	return nil
}

// execute sends a claimed request on, and stores how it ended.
func (h *Idempotency) execute(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler, attempt *idempotency.Attempt) error {
	rec := idempotency.NewRecorder(w, r, h.maxResponseSize, func(name string) bool { return slices.Contains(req.ownHeaders(), name) || req.bill.owns(name) })
	call := startUpstreamCall(req, r, h.timeout)
	req.attempting = true
	req.backend.attempts.Add(1)
	defer req.backend.attempts.Add(-1)
	end := func(course idempotency.Course) bool {
		req.attempting = false
		return attempt.End(course, rec, func(ending idempotency.Ending) *billing.Charge { return req.bill.closeWith(ending, rec) })
	}

	returned := false
	defer func() {
		// The proxy panics when the response breaks off.
		if !returned {
			if call.finish() && req.bill != nil {
				req.bill.abandoned = true
			}
			end(idempotency.Broken)
		}
	}()
	err := next.ServeHTTP(rec, r)
	returned = true

	if end(call.course(req, r, rec.Status(), err)) {
		rec.Finish()
		return err
	}
	return withdraw(rec.Writer, problem.NotRecorded)
}
