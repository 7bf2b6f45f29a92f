package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// In these tests the account hog takes all that it can of something, and acme must not notice.

const (
	hog      = "sk_live_hog"
	hogSite  = "api_auth; api_idempotency; PROXY"
	mebibyte = 1 << 20
)

// startShared starts a Caddy whose upstream answers /bytes/{n} with that many.
func startShared(t *testing.T, store, site string) *rig.Caddy {
	t.Helper()
	c := rig.StartCaddy(t, rig.Config{Store: store, App: acmeKey + "key hog " + hog, Site: site})
	c.Upstream.HandleFunc("/bytes/{n}", answerWithBytes)
	return c
}

func answerWithBytes(w http.ResponseWriter, r *http.Request) {
	n, _ := strconv.Atoi(r.PathValue("n"))
	w.Header().Set("Content-Length", strconv.Itoa(n))
	fmt.Fprint(w, strings.Repeat("x", n))
}

// startHogging sends the header of one of hog's keyed requests.
func startHogging(t *testing.T, c *rig.Caddy, path string, n, length int) *net.TCPConn {
	t.Helper()
	conn := c.Dial()
	send(t, conn, fmt.Sprintf("POST %s HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer %s\r\n"+
		"Idempotency-Key: %d\r\nContent-Length: %d\r\n\r\n", path, hog, n, length))
	return conn
}

// wantServed checks that acme's calls, small and large, succeed, are stored and are replayed.
func wantServed(c *rig.Caddy) {
	for _, r := range []request{keyed("/small", "{}"), keyed("/bytes/1000000", strings.Repeat("x", 10*mebibyte))} {
		first := c.Do(r).WantFresh(200)
		c.Do(r).WantReplayOf(first)
	}
}

// wantNamed checks that the log, a metric and health say that hog is over its share, and that acme is not.
func wantNamed(t *testing.T, c *rig.Caddy, pool string) {
	t.Helper()
	rig.Eventually(t, "hog is over its share", func() bool {
		return strings.Contains(scrape(t, c), `tollgate_over_share{account="hog",pool="`+pool+`"} 1`)
	})
	rig.Lacks(t, scrape(t, c), `account="acme"`)
	rig.Contains(t, fmt.Sprint(health(c).Warnings), `"hog" was over its share of the pool `+pool)
	awaitLog(t, c, "an account is over its share")
}

func TestAnnouncedUploadsTakeNoMemoryAndEndWhenTheyStall(t *testing.T) {
	t.Parallel()
	c := startShared(t, rig.Embedded, hogSite)
	before := c.LiveHeap()
	var conns []*net.TCPConn
	for i := range 60 {
		conns = append(conns, startHogging(t, c, "/", i, 10*mebibyte))
	}
	c.Do(request{Key: hog, Idem: "own", Body: strings.Repeat("x", mebibyte)}).WantFresh(200)
	if grown := c.LiveHeap() - before; grown > 20*mebibyte {
		t.Errorf("the heap has grown by %d MiB", grown/mebibyte)
	}
	wantServed(c)
	for _, conn := range conns {
		c.Read(http.ReadResponse(bufio.NewReader(conn), nil)).WantCode(400, "request_incomplete")
	}
}

func TestUnfinishedUploadsTakeOnlyTheirAccountsShare(t *testing.T) {
	t.Parallel()
	const uploads, size = 30, 10 * mebibyte
	c := startShared(t, rig.Embedded, hogSite)
	before, almostAll := c.LiveHeap(), strings.Repeat("x", size-1)
	answers := make(chan *rig.Response, uploads)
	for i := range uploads {
		conn := startHogging(t, c, "/", i, size)
		go func() { _, _ = io.WriteString(conn, almostAll) }() // which fails for those that are refused
		go func() { answers <- c.Read(http.ReadResponse(bufio.NewReader(conn), nil)) }()
	}
	wantNamed(t, c, "requests")
	if grown := c.LiveHeap() - before; grown > 170*mebibyte {
		t.Errorf("the heap has grown by %d MiB", grown/mebibyte)
	}
	wantServed(c)
	(<-answers).WantCode(429, "share_exceeded").WantHeader("Retry-After", "1")
}

func TestUploadEndsWhenItsKeyIsRevoked(t *testing.T) {
	t.Parallel()
	addr, unlock := rig.FreeQUICAddr(t)
	c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
		Global: "auto_https off; skip_install_trust; servers { strict_sni_host insecure_off }",
		Store:  rig.Embedded, Site: hogSite,
		Blocks: "https://:" + rig.Port(addr) + " { " + tlsDirective(t) + "; " + hogSite + " }",
	})
	unlock()
	c.Start()
	for _, lane := range lanes[:3] {
		client, key := c.Client, c.CreateKey(`{"account": "hog"}`)
		if lane.secure {
			client = rig.NewClient(t, "https://"+addr)
			client.HTTP.Transport = lane.client()
		}
		body, sender := io.Pipe()
		r := client.Build(request{Key: key.Secret, Idem: "k"})
		r.Body, r.GetBody, r.ContentLength = body, nil, 10*mebibyte
		answer := make(chan *rig.Response, 1)
		go func() { answer <- client.Read(client.HTTP.Do(r)) }()
		_, err := io.WriteString(sender, strings.Repeat("x", 9*mebibyte)) // more than buffers take, so it is being read
		rig.Must(t, err)

		c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
		(<-answer).Want(401)
		rig.Must(t, sender.Close())
	}
	c.Upstream.WantDeliveries(0)
}

func TestUnreadResponsesHoldUpOnlyTheirAccount(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const unread, size = 40, 8 * mebibyte // more than the pool, and each more than a socket takes
		c := startShared(t, store, "api_auth; api_idempotency { max_response_size 8MiB }; PROXY")
		for i := range unread {
			rig.Must(t, startHogging(t, c, fmt.Sprint("/bytes/", size), i, 0).SetReadBuffer(4096))
		}
		c.Upstream.AwaitDeliveries(unread)
		wantNamed(t, c, "responses")
		wantServed(c)
		c.Kill() // which spares the store all of those
	})
}

// It has the default timeout, and so does not run beside other tests.
func TestLargeResponsesThatEndTogetherTakeTurns(t *testing.T) {
	const hogs, others = 100, 3
	for _, store := range []string{rig.Embedded, "store redis " + rig.StartRedis(t).URL()} {
		c := startShared(t, store, "api_auth; api_idempotency; api_meter 0; PROXY")
		together := make(chan struct{})
		c.Upstream.HandleFunc("/together/{n}", func(w http.ResponseWriter, r *http.Request) {
			<-together
			answerWithBytes(w, r)
		})
		call := func(i int) request {
			if i < hogs {
				return request{Path: "/together/1000000", Key: hog, Idem: fmt.Sprint(i)}
			}
			return request{Path: "/together/1000000", Key: acme, Idem: fmt.Sprint(i)}
		}
		go func() {
			defer close(together)
			c.Upstream.AwaitDeliveries(hogs + others)
		}()
		first := rig.AtOnce(hogs+others, func(i int) *rig.Response { return retry(t, c, call(i)) })
		again := rig.AtOnce(hogs+others, func(i int) *rig.Response { return retry(t, c, call(i)) })
		for i := range first {
			again[i].WantReplayOf(first[i].WantFresh(200))
		}
		c.Kill()
	}
}

func TestFloodOfCallsWaitsInItsOwnLineAndDoesNotPassForAnOutage(t *testing.T) {
	t.Parallel()
	const calls = 1100
	relay := rig.StartRelay(t, rig.StartRedis(t).Addr)
	c := startShared(t, rig.RedisStore("redis://"+relay.Addr, "timeout 1m"),
		"api_limit /flood 10 1h { by ip; on_store_error allow }; api_auth { public /flood }; api_idempotency; PROXY")
	awaitHealthy(t, c)
	relay.Stall()
	answers := make(chan *rig.Response, calls)
	for range calls {
		go func() { answers <- c.Do(request{Path: "/flood"}) }()
	}
	(<-answers).WantCode(429, "share_exceeded")
	relay.Resume()
	wantServed(c)
	for range calls - 1 {
		<-answers
	}
	c.Upstream.WantDeliveries(10 + 2)
	rig.Contains(t, scrape(t, c), `tollgate_over_share{account="address 127.0.0.1",pool="store_calls"} 1`)
}
