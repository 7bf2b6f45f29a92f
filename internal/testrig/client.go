package testrig

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"
)

// Client makes each request on a new connection, exactly once, and decodes nothing.
type Client struct {
	HTTP *http.Client

	t    testing.TB
	base string
}

// NewClient returns a client for the URLs that start with base.
func NewClient(t testing.TB, base string) *Client {
	return &Client{t: t, base: base, HTTP: &http.Client{
		Timeout:       2 * patience,
		Transport:     &http.Transport{DisableKeepAlives: true, DisableCompression: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Request is a request to make. The zero value is GET /.
type Request struct {
	// Method is POST by default if there is an idempotency key.
	Method, Path string
	// Key is sent as a bearer token, and Idem as the idempotency key.
	Key, Idem string
	// Header holds names and values in turn.
	Header []string
	// Body is sent as JSON unless Header says otherwise.
	Body string
	// Context, if set, lets the client leave.
	Context context.Context
}

// Response is an answer, as far as it came.
type Response struct {
	Status          int
	Header, Trailer http.Header
	Body            string
	// Err is set if no whole answer came.
	Err error

	t testing.TB
}

// Build returns r as an HTTP request.
func (c *Client) Build(r Request) *http.Request {
	method := http.MethodGet
	if r.Idem != "" {
		method = http.MethodPost
	}
	ctx := cmp.Or(r.Context, context.Background())
	req, err := http.NewRequestWithContext(ctx, cmp.Or(r.Method, method), c.base+r.Path, strings.NewReader(r.Body))
	Must(c.t, err)
	for i := 0; i < len(r.Header); i += 2 {
		req.Header.Add(r.Header[i], r.Header[i+1])
	}
	req.Host = req.Header.Get("Host")
	if r.Key != "" {
		req.Header.Set("Authorization", "Bearer "+r.Key)
	}
	if r.Idem != "" {
		req.Header.Add("Idempotency-Key", r.Idem)
	}
	if r.Body != "" && req.Header.Get("Content-Type") == "" {
		req.Header.Set("Content-Type", "application/json")
	}
	return req
}

// Do makes a request, and reads the whole answer.
func (c *Client) Do(r Request) *Response { return c.Read(c.HTTP.Do(c.Build(r))) }

// Go makes a request in the background.
func (c *Client) Go(r Request) <-chan *Response {
	done := make(chan *Response, 1)
	go func() { done <- c.Do(r) }()
	return done
}

// Read reads what is left of an answer.
func (c *Client) Read(resp *http.Response, err error) *Response {
	if err != nil {
		return &Response{Err: err, t: c.t}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return &Response{resp.StatusCode, resp.Header, resp.Trailer, string(body), err, c.t}
}

// Dial opens a connection, for requests that a well-behaved client would not send.
func (c *Client) Dial() *net.TCPConn {
	c.t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(c.base, "http://"))
	Must(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	Must(c.t, conn.SetDeadline(time.Now().Add(patience)))
	return conn.(*net.TCPConn)
}

// Raw sends text as it is, but with CRLF for each line break, and reads the answer.
func (c *Client) Raw(text string) *Response {
	c.t.Helper()
	conn := c.Dial()
	_, err := io.WriteString(conn, strings.ReplaceAll(text, "\n", "\r\n"))
	Must(c.t, err)
	return c.Read(http.ReadResponse(bufio.NewReader(conn), nil))
}

// AtOnce calls do n times concurrently, and returns the answers in order.
func AtOnce(n int, do func(i int) *Response) []*Response {
	responses := make([]*Response, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { responses[i] = do(i) })
	}
	wg.Wait()
	return responses
}

// Tally counts answers by status. Those that broke off count under 0.
func Tally(responses []*Response) map[int]int {
	counts := make(map[int]int)
	for _, r := range responses {
		if r.Err != nil {
			counts[0]++
		} else {
			counts[r.Status]++
		}
	}
	return counts
}

func (r *Response) String() string {
	return fmt.Sprintf("status %d, error %v, header %v, body %.500q", r.Status, r.Err, r.Header, r.Body)
}

// Code returns the code of a refusal in the default format.
func (r *Response) Code() string {
	var refusal struct{ Code string }
	_ = json.Unmarshal([]byte(r.Body), &refusal) // any other body has none
	return refusal.Code
}

// Replayed reports whether the answer is a replay.
func (r *Response) Replayed() bool { return r.Header.Get("Idempotent-Replayed") == "true" }

func (r *Response) want(ok bool, format string, args ...any) *Response {
	r.t.Helper()
	if !ok {
		r.t.Fatalf("want %s, got %s", fmt.Sprintf(format, args...), r)
	}
	return r
}

// Want fails the test unless the answer is whole and has the status.
func (r *Response) Want(status int) *Response {
	r.t.Helper()
	return r.want(r.Err == nil && r.Status == status, "status %d", status)
}

// WantCode fails the test unless the answer is this refusal.
func (r *Response) WantCode(status int, code string) *Response {
	r.t.Helper()
	return r.Want(status).want(r.Code() == code, "the code %s", code)
}

// WantHeader fails the test unless the answer has exactly these values of a header.
func (r *Response) WantHeader(name string, values ...string) *Response {
	r.t.Helper()
	return r.want(fmt.Sprintf("%q", r.Header.Values(name)) == fmt.Sprintf("%q", values), "%s: %q", name, values)
}

// WantBody fails the test unless the body holds each of the texts.
func (r *Response) WantBody(texts ...string) *Response {
	r.t.Helper()
	for _, text := range texts {
		r.want(strings.Contains(r.Body, text), "a body with %q", text)
	}
	return r
}

// WantFresh fails the test unless the answer has the status and is not a replay.
func (r *Response) WantFresh(status int) *Response {
	r.t.Helper()
	return r.Want(status).want(!r.Replayed(), "a new execution")
}

// WantReplayOf fails the test unless the answer is a replay of first.
func (r *Response) WantReplayOf(first *Response) *Response {
	r.t.Helper()
	return r.Want(first.Status).want(r.Replayed() && r.Body == first.Body, "a replay of %.500q", first.Body)
}

// Decode reads the body as JSON.
func (r *Response) Decode(v any) {
	r.t.Helper()
	r.want(json.Unmarshal([]byte(r.Body), v) == nil, "JSON for a %T", v)
}
