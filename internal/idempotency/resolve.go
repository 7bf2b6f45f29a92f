package idempotency

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// isOurs reports whether this process has an attempt at an operation. The store takes an operation whose
// lease lapsed in an outage for unknown, though we may be about to settle it.
func (k *Keeper) isOurs(id ID) bool {
	k.mu.Lock()
	ours := slices.Collect(maps.Values(k.attempts))
	k.mu.Unlock()
	return slices.ContainsFunc(ours, func(a *Attempt) bool { return a.claim.ID == id })
}

// Forget frees the key of an operation whose outcome is unknown.
func (k *Keeper) Forget(ctx context.Context, id ID) error {
	if k.isOurs(id) {
		return ErrOutcomeKnown
	}
	return k.store.ForgetOperation(ctx, id)
}

// Resolve settles an Unknown record as an operator says. It takes a new token, so that an attempt
// which is still alive somewhere cannot be taken to have stored this response.
func (k *Keeper) Resolve(ctx context.Context, rec *Record, s Settlement) error {
	if k.isOurs(rec.ID) {
		return ErrOutcomeKnown
	}
	c := &Claim{ID: rec.ID, Operation: rec.Operation, Replaces: rec.Token}
	rand.Read(c.Token[:])
	return k.store.ResolveOperation(ctx, c, s)
}

// framing are the headers that told how a response was sent, and would be wrong of its replay.
var framing = []string{
	"Connection", "Content-Encoding", "Content-Length", "Keep-Alive", "Trailer", "Transfer-Encoding", "Upgrade",
}

// Compose returns a response that an operator has written.
func Compose(status int, given map[string][]string, body string) (*Response, error) {
	switch {
	case status < 200 || status > 599:
		return nil, errors.New("status must be from 200 to 599")
	case body != "" && (status == http.StatusNoContent || status == http.StatusNotModified):
		return nil, fmt.Errorf("a response with the status %d has no body", status)
	}
	header := make(http.Header)
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(strings.Join(given[name], ",")) {
			return nil, fmt.Errorf("the header %.60q has a character that a header cannot", name)
		}
		for _, value := range given[name] {
			header.Add(name, value)
		}
	}
	if header["Set-Cookie"] != nil {
		return nil, errors.New("a replay never sets a cookie: leave Set-Cookie out")
	}
	if body != "" && header["Content-Type"] == nil {
		header.Set("Content-Type", "text/plain; charset=utf-8")
		if json.Valid([]byte(body)) {
			header.Set("Content-Type", "application/json")
		}
	}
	isFraming := func(name string) bool { return slices.Contains(framing, name) }
	return &Response{Status: status, Body: []byte(body), Header: Changes(nil, header, isFraming)}, nil
}
