package e2e

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func awaitNothingHeld(t *testing.T, c *rig.Caddy) {
	t.Helper()
	rig.Eventually(t, "nothing is held", func() bool { return usage(c).Held == 0 })
}

func TestHangingUpOnAWriteDoesNotMakeItFree(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_meter; PROXY")
		for i, method := range []string{"POST", "PUT", "PATCH", "DELETE", "get"} {
			r := request{Method: method, Path: "/" + method, Key: acme, Body: "{}"}
			release := c.Upstream.Hold(r.Path)
			grant(c, 1)
			leave(t, c, r)
			for range 19 {
				c.Do(r).WantCode(402, "insufficient_credits")
			}
			release()
			awaitNothingHeld(t, c)
			c.Upstream.WantDeliveries(i + 1)
			wantBooks(t, c, i+1, 0)
		}
	})
}

func TestCallEndsWithItsClientIfItOnlyReadsOrItsTimeoutHasPassed(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "",
		"api_auth; api_meter /none { timeout 0 }; api_meter /short { timeout 100ms }; api_meter; PROXY")
	c.Upstream.Hold("/{name}")
	grant(c, 1)
	for _, r := range []request{
		{Method: "GET"}, {Method: "HEAD"}, {Method: "OPTIONS"},
		{Method: "POST", Path: "/none"}, {Method: "POST", Path: "/short"},
	} {
		r.Key, r.Path = acme, cmp.Or(r.Path, "/read")
		leave(t, c, r)
		awaitNothingHeld(t, c)
		wantBooks(t, c, 0, 1)
	}
}

func TestClientCannotHaveTheUpstreamHangUpInItsPlace(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "plan default { postpaid }",
		"api_auth; api_meter /none { timeout 0 }; api_meter /free 0; api_meter; PROXY")
	for path, want := range map[string]string{"/": "", "/none": "80m", "/free": "80m"} {
		c.Do(request{Method: "POST", Path: path, Key: acme, Header: []string{"Grpc-Timeout", "80m"}}).Want(200)
		rig.Equal(t, "the deadline on "+path, c.Upstream.Last().Header.Get("Grpc-Timeout"), want)
	}
}

func TestWriteEndsWithItsClientOnceItsStatusHasCome(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "", "api_auth; api_meter; PROXY")
	left, release := make(chan struct{}), make(chan struct{})
	c.Upstream.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
		<-release
		streamUntilCanceled(w, r)
		close(left)
	})
	grant(c, 1)
	leave(t, c, request{Method: "POST", Path: "/stream", Key: acme})
	close(release)
	<-left
	awaitNothingHeld(t, c)
	wantBooks(t, c, 1, 0)
}

func TestBodyThatLacksItsLastByteIsChargedIfTheUpstreamActsOnIt(t *testing.T) {
	t.Parallel()
	acted := make(chan struct{})
	upstream := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.ReadFull(r.Body, make([]byte, 8000)) // as a decoder stops at the end of its value
		acted <- struct{}{}
		work, _ := time.ParseDuration(r.Header.Get("Work"))
		time.Sleep(work)
		w.Header().Set("Connection", "close")
	})
	c := startMetered(t, rig.Embedded, "", "api_auth; api_meter; reverse_proxy "+upstream)
	used := 0
	for start, work := range map[string]string{"a=": "100ms", "{}": "3s"} {
		grant(c, 1)
		conn := c.Dial()
		send(t, conn, keyedHead+"Work: "+work+"\r\nContent-Length: 20003\r\n\r\n"+start+strings.Repeat(" ", 20000))
		<-acted
		rig.Must(t, conn.Close())
		awaitNothingHeld(t, c)
		used++
		wantBooks(t, c, used, 0)
	}
}

func TestBodyThatLacksItsLastByteIsChargedTheCostThatFollowsTheStatus(t *testing.T) {
	t.Parallel()
	acted := make(chan struct{})
	upstream := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.ReadFull(r.Body, make([]byte, 8000))
		acted <- struct{}{}
		w.Header().Set("Connection", "close")
		w.Header().Set("Content-Type", "application/json")
		for _, part := range []string{`{"rows":`, `7}`} {
			time.Sleep(200 * time.Millisecond)
			_, _ = io.WriteString(w, part)
			_ = http.NewResponseController(w).Flush()
		}
	})
	c := startMetered(t, rig.Embedded, "", "api_auth; api_meter { cost_field rows }; reverse_proxy "+upstream)
	grant(c, 10)
	conn := c.Dial()
	send(t, conn, keyedHead+"Content-Length: 20003\r\n\r\n{}"+strings.Repeat(" ", 20000))
	<-acted
	rig.Must(t, conn.Close())
	awaitNothingHeld(t, c)
	wantBooks(t, c, 7, 3)
}

func TestHangingUpOnAnUploadIsNoFailureOfTheUpstream(t *testing.T) {
	t.Parallel()
	begun := make(chan struct{}, 1)
	upstream := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			begun <- struct{}{}
			_, _ = io.Copy(io.Discard, r.Body)
		}
	})
	for _, meter := range []string{"api_meter", "api_meter { timeout 0 }"} {
		t.Run(meter, func(t *testing.T) {
			c := startMetered(t, rig.Embedded, "",
				"api_auth; "+meter+"; reverse_proxy "+upstream+" { fail_duration 1m }")
			grant(c, 1)
			conn := c.Dial()
			send(t, conn, keyedHead+"Content-Length: 40000\r\n\r\n"+strings.Repeat(" ", 20000))
			<-begun
			rig.Must(t, conn.Close())
			awaitNothingHeld(t, c)
			c.Do(request{Key: acme}).Want(200)
		})
	}
}

func TestStallingAKeyedStreamDoesNotMakeItFree(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_idempotency; api_meter; PROXY")
		gaveUp := make(chan struct{})
		c.Upstream.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) {
			defer close(gaveUp)
			for part := strings.Repeat("x", 64<<10); ; {
				_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Second))
				if _, err := fmt.Fprint(w, part); err != nil {
					return
				}
			}
		})
		grant(c, 1)
		conn := c.Dial()
		send(t, conn, keyedHead+"\r\n")
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		rig.Must(t, err)
		_, err = io.ReadFull(resp.Body, make([]byte, 100_000))
		rig.Must(t, err)
		<-gaveUp
		rig.Must(t, conn.Close())
		awaitNothingHeld(t, c)
		wantBooks(t, c, 1, 0)
	})
}
