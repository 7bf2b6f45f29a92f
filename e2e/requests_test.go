package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func upload(t *testing.T, amount string) request {
	t.Helper()
	var body bytes.Buffer
	form := multipart.NewWriter(&body) // with a random boundary
	rig.Must(t, form.WriteField("amount", amount))
	rig.Must(t, form.Close())
	return request{Body: body.String(), Header: []string{"Content-Type", form.FormDataContentType()}}
}

func TestRetryMatchesByMeaning(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "rewrite /alias /; api_idempotency; PROXY")
		form := []string{"Content-Type", "application/x-www-form-urlencoded"}
		deep := strings.Repeat("[", 100_000) + strings.Repeat("]", 100_000)
		cases := []struct {
			first, retry request
			replay       bool
		}{
			{request{Body: `{"a": 1, "b": 2}`}, request{Body: `{"b":2,"a":1}`}, true},
			{request{Body: "a=1&b=2", Header: form}, request{Body: "b=2&a=1", Header: form}, true},
			{upload(t, "1"), upload(t, "1"), true},
			{request{Body: deep}, request{Body: deep}, true},
			{request{Header: []string{"Host", "api:1"}}, request{Header: []string{"Host", "API:2"}}, true},
			{request{Body: deep}, request{Body: deep + " "}, false},
			{upload(t, "1"), upload(t, "2"), false},
			{request{Body: `{"a": 1}`}, request{Body: `{"a": 2}`}, false},
			{request{Body: `{"a": 0.10000000000000000001}`}, request{Body: `{"a": 0.1}`}, false},
			{request{Body: `{"a": 1}`}, request{Body: `{"a": 2, "a": 1}`}, false},
			{request{Body: "1"}, request{Body: "1", Header: form}, false},
			{request{Path: "/a"}, request{Path: "/A"}, false},
			{request{Path: "/"}, request{Path: "/alias"}, false},
			{request{Path: "/?a=1"}, request{Path: "/?a=2"}, false},
			{request{Method: "POST"}, request{Method: "DELETE"}, false},
			{request{Header: []string{"Host", "one"}}, request{Header: []string{"Host", "two"}}, false},
		}
		for i, tc := range cases {
			tc.first.Key, tc.retry.Key, tc.first.Idem, tc.retry.Idem = acme, acme, fmt.Sprint(i), fmt.Sprint(i)
			first := c.Do(tc.first).WantFresh(200)
			rig.Equal(t, "the upstream has the body as it was sent", c.Upstream.Last().Body == tc.first.Body, true)
			if tc.replay {
				c.Do(tc.retry).WantReplayOf(first)
			} else {
				c.Do(tc.retry).WantCode(422, "idempotency_key_reused")
			}
		}
		c.Upstream.WantDeliveries(len(cases))
	})
}

// keyedHead is the start of a keyed request, up to its last headers.
const keyedHead = "POST / HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer " + acme + "\r\nIdempotency-Key: k\r\n"

func send(t *testing.T, conn net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(conn, text)
	rig.Must(t, err)
}

func TestBadRequestIsRefusedAndClaimsNothing(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "request_body /small { max_size 10 }; api_idempotency { max_request_size 1000 }; PROXY")
		exchange := func(text string, hangUp bool) *rig.Response {
			conn := c.Dial()
			send(t, conn, keyedHead+text)
			if hangUp {
				rig.Must(t, conn.CloseWrite())
			}
			return c.Read(http.ReadResponse(bufio.NewReader(conn), nil))
		}
		// None of these sends all that it announces, so an answer shows that it was not waited for.
		exchange("Content-Length: 10000000000\r\n\r\n", false).WantCode(413, "request_too_large").WantBody("1000 bytes")
		exchange("Content-Length: 1001\r\nExpect: 100-continue\r\n\r\n", false).WantCode(413, "request_too_large")
		exchange("Transfer-Encoding: chunked\r\n\r\nffff\r\n"+strings.Repeat("x", 5000), false).
			WantCode(413, "request_too_large")
		exchange("Content-Length: 100\r\n\r\nhalf", true).WantCode(400, "request_incomplete")
		exchange("Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", true).WantCode(400, "request_incomplete")

		c.Raw("POST /small HTTP/1.1\nHost: api\nAuthorization: Bearer "+acme+"\n"+
			"Idempotency-Key: k\nTransfer-Encoding: chunked\n\nb\nelevenbytes\n0\n\n").
			WantCode(413, "request_too_large").WantBody("10 bytes")
		c.Do(request{Key: acme, Idem: strings.Repeat("k", 256)}).
			WantCode(400, "idempotency_key_invalid").WantBody("256 characters")
		for _, header := range []string{"Idempotency-Key", "X-Idempotency-Key"} {
			c.Do(request{Key: acme, Idem: "k", Header: []string{header, "other"}}).
				WantCode(400, "idempotency_key_invalid").WantBody("twice")
		}
		c.Upstream.WantDeliveries(0)
		sameKey := []string{"X-Idempotency-Key", `"k"`}
		c.Do(request{Key: acme, Idem: "k", Body: strings.Repeat("x", 1000), Header: sameKey}).WantFresh(200)
	})
}
