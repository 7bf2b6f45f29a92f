package stripe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// DefaultURL is where Stripe's API is.
const DefaultURL = "https://api.stripe.com"

const (
	// apiVersion is the version of our calls, whatever the account's own is.
	apiVersion = "2026-08-26.dahlia"
	// These bound one try of a call, its answer, and the tries of a call that is safe to repeat.
	callTimeout   = 20 * time.Second
	maxAnswerSize = 32 << 20
	maxTries      = 6
	firstPause    = 100 * time.Millisecond
)

var defaultTransport http.RoundTripper = &http.Transport{
	Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true,
	MaxIdleConnsPerHost: reportsAtOnce, IdleConnTimeout: 30 * time.Second,
}

// Client calls Stripe's API.
type Client struct {
	URL, Key string

	// transport, unless nil, takes the place of the network.
	transport http.RoundTripper
}

// InTestMode reports whether the key is a sandbox's.
func (c *Client) InTestMode() bool { return strings.Contains(c.Key, "k_test_") }

// Error is a call's failure.
type Error struct {
	// Status is zero if no answer came.
	Status        int
	Code, Message string

	// connected says that the call may have reached Stripe.
	connected bool
	header    http.Header
}

func (e *Error) Error() string {
	if e.Status == 0 {
		return "no answer from Stripe: " + e.Message
	}
	return fmt.Sprintf("Stripe has answered %d: %s", e.Status, e.Message)
}

// transient reports whether the same call may succeed in a moment.
func (e *Error) transient() bool {
	switch e.Status {
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return true
	default:
		return e.Status/100 != 4
	}
}

// inDoubt reports whether Stripe may have carried the call out.
func (e *Error) inDoubt() bool {
	return e.connected && e.transient() && e.Status != http.StatusTooManyRequests
}

// hasStatus reports whether err is Stripe's answer with one of the statuses.
func hasStatus(err error, statuses ...int) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(statuses, e.Status)
}

type call struct {
	method, path   string
	params         url.Values
	idempotencyKey string
}

// get reads something. It returns a time, by Stripe's clock, that is no later than what it has read.
func (c *Client) get(ctx context.Context, path string, params url.Values, into any) (time.Time, error) {
	return c.retry(ctx, call{http.MethodGet, path, params, ""}, into)
}

// post makes a call that Stripe carries out once for its idempotency key.
func (c *Client) post(ctx context.Context, path string, params url.Values, idempotencyKey string, into any) error {
	_, err := c.retry(ctx, call{http.MethodPost, path, params, idempotencyKey}, into)
	return err
}

func (c *Client) retry(ctx context.Context, req call, into any) (time.Time, error) {
	for try := 1; ; try++ {
		at, err := c.try(ctx, req, into)
		if err == nil {
			return at, nil
		}
		if try == maxTries || !err.transient() || err.header.Get("Stripe-Should-Retry") == "false" {
			return at, err
		}
		select {
		case <-time.After(firstPause<<(try-1) - rand.N(firstPause/2)):
		case <-ctx.Done():
			return at, err
		}
	}
}

func (c *Client) try(ctx context.Context, req call, into any) (time.Time, *Error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})
	began := time.Now()
	resp, err := c.send(ctx, req)
	if err != nil {
		if inner, ok := errors.AsType[*url.Error](err); ok {
			err = inner.Err
		}
		return time.Time{}, &Error{Message: err.Error(), connected: connected.Load()}
	}
	defer resp.Body.Close()
	at, dateErr := http.ParseTime(resp.Header.Get("Date"))
	if dateErr != nil {
		at = time.Now()
	}
	at = at.Add(-time.Since(began)).UTC().Truncate(time.Second)

	answer := json.NewDecoder(io.LimitReader(resp.Body, maxAnswerSize))
	if resp.StatusCode != http.StatusOK {
		return at, c.refusal(resp, answer)
	}
	if err := answer.Decode(into); err != nil {
		return at, &Error{Message: "its answer could not be read: " + err.Error(), connected: true}
	}
	return at, nil
}

func (c *Client) send(ctx context.Context, req call) (*http.Response, error) {
	target, body := strings.TrimSuffix(c.URL, "/")+req.path, req.params.Encode()
	if req.method == http.MethodGet && body != "" {
		target, body = target+"?"+body, ""
	}
	r, err := http.NewRequestWithContext(ctx, req.method, target, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header = http.Header{
		"Authorization": {"Bearer " + c.Key}, "Stripe-Version": {apiVersion}, "User-Agent": {"Tollgate"},
	}
	if req.method == http.MethodPost {
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if req.idempotencyKey != "" {
		r.Header.Set("Idempotency-Key", req.idempotencyKey)
	}
	client := http.Client{
		Transport:     cmp.Or(c.transport, defaultTransport),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return client.Do(r)
}

func (c *Client) refusal(resp *http.Response, answer *json.Decoder) *Error {
	const maxMessageLength = 400
	var body struct {
		Error struct{ Code, Message string }
	}
	_ = answer.Decode(&body) // a gateway's answer has no such form
	text := cmp.Or(body.Error.Message, http.StatusText(resp.StatusCode))
	message := []rune(strings.ReplaceAll(text, c.Key, "(the API key)"))
	return &Error{
		Status:    resp.StatusCode,
		Code:      body.Error.Code,
		Message:   string(message[:min(len(message), maxMessageLength)]),
		connected: true,
		header:    resp.Header,
	}
}

// page is a part of one of Stripe's lists.
type page[T any] struct {
	Data    []T  `json:"data"`
	HasMore bool `json:"has_more"`
}
