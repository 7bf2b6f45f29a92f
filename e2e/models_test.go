package e2e

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	chatPath  = "/v1/chat/completions"
	modelSite = "api_idempotency; api_meter /search 5 { cost_field meta.rows }; " +
		"api_meter /v1/* { cost_tokens { price big* 1 2 0.5; price small 0 1; max_output 100 } }; "
)

// serveModel adds a stand-in for OpenAI's chat and Anthropic's messages. It writes max_tokens tokens, or else 3, for a
// prompt of 10. A request's X-Wait has it wait for release before its header, or after its first token.
// X-Break has it break off there.
func serveModel(u *rig.Upstream) (release func()) {
	released := make(chan struct{})
	u.HandleFunc("/v1/", func(w http.ResponseWriter, r *http.Request) {
		var call struct {
			Stream  bool
			Limit   int `json:"max_tokens"`
			Options struct {
				Usage bool `json:"include_usage"`
			} `json:"stream_options"`
		}
		_ = json.NewDecoder(r.Body).Decode(&call)
		pause := func(where string) {
			if r.Header.Get("X-Wait") == where {
				select {
				case <-released:
				case <-r.Context().Done():
				}
			}
			if r.Header.Get("X-Break") == where || r.Context().Err() != nil {
				panic(http.ErrAbortHandler)
			}
		}
		pause("header")
		n, claude := cmp.Or(call.Limit, 3), r.URL.Path == "/v1/messages"
		usage := fmt.Sprintf(`"usage":{"prompt_tokens":10,"completion_tokens":%d}`, n)
		if claude {
			usage = fmt.Sprintf(`"usage":{"input_tokens":10,"output_tokens":%d}`, n)
		}
		if !call.Stream {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"choices":[{"message":{"content":"a"}}],"content":[{"type":"text","text":"a"}],%s}`, usage)
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		if claude {
			fmt.Fprint(w, "event: message_start\n"+
				`data: {"type":"message_start","message":{"usage":{"input_tokens":10,"output_tokens":1}}}`+"\n\n")
			fmt.Fprintf(w, "event: message_delta\ndata: {\"type\":\"message_delta\",\"delta\":{},%s}\n\n", usage)
			return
		}
		for range n {
			fmt.Fprint(w, tokenChunk)
			w.(http.Flusher).Flush()
			pause("token")
		}
		if call.Options.Usage {
			fmt.Fprintf(w, "data: {\"choices\":[],%s}\n\n", usage)
		}
		fmt.Fprint(w, lastChunk)
	})
	return sync.OnceFunc(func() { close(released) })
}

const tokenChunk, lastChunk = "data: {\"choices\":[{\"delta\":{\"content\":\"a\"}}]}\n\n", "data: [DONE]\n\n"

func chat(members string, header ...string) request {
	return request{Method: "POST", Path: chatPath, Key: acme, Body: "{" + members + "}", Header: header}
}

func wantUsed(t *testing.T, c *rig.Caddy, used int64) {
	t.Helper()
	var u ops.Usage
	rig.Eventually(t, "no hold is left", func() bool {
		c.Admin("GET", "accounts/acme/usage", "").Want(200).Decode(&u)
		return u.Held == 0
	})
	rig.Equal(t, "used", u.Used, used)
}

func startModel(t *testing.T, store, app, site string, credits int) (c *rig.Caddy, release func()) {
	t.Helper()
	awayFromMidnight()
	c = rig.StartCaddy(t, rig.Config{
		Store: store, App: acmeKey + app, Site: "api_auth { header X-Api-Key }; " + site + "PROXY",
	})
	c.Admin("POST", "accounts/acme/credits", fmt.Sprintf(`{"id": "g", "amount": %d}`, credits)).Want(200)
	return c, serveModel(c.Upstream)
}

func TestTokensAreChargedAsTheResponseCountsThem(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		events := startSink(t, sinkSecret)
		c, _ := startModel(t, store, events.option("types usage.recorded"), "encode gzip; "+modelSite, 1000)
		c.Do(chat(`"model":"big-1"`)).Want(200).WantHeader("X-Credits-Remaining", "984")

		stream := chat(`"model":"small","stream":true,"max_tokens":2`)
		stream.Idem = "k"
		first := c.Do(stream).WantFresh(200)
		rig.Equal(t, "the stream", first.Body, tokenChunk+tokenChunk+lastChunk)
		c.Do(stream).WantReplayOf(first)
		c.Do(chat(`"model":"small","stream":true,"stream_options":{"include_usage":true}`)).WantBody(`"usage"`)
		wantUsed(t, c, 16+2+3)

		c.Do(chat(`"model":"huge"`)).WantCode(400, "model_not_offered")
		c.Do(chat(`"model":"small","model":"big"`)).WantCode(400, "request_unreadable")
		upgrade := []string{"Connection", "Upgrade", "Upgrade", "websocket"}
		c.Do(request{Path: "/v1/realtime", Key: acme, Header: upgrade}).WantCode(400, "request_unreadable")
		c.Do(chat(`"model":"small","max_tokens":5000`)).WantCode(402, "insufficient_credits")
		c.Upstream.WantDeliveries(3)
		c.Do(request{Path: "/v1/responses/stored", Key: acme}).Want(200).WantBody(`"usage"`)
		wantUsed(t, c, 21)
		awaitDrained(t, c)
		rig.Contains(t, fmt.Sprint(events.Deliveries()), `"cost":16`,
			`"model":"big-1","input_tokens":10,"output_tokens":3,"cache_read_tokens":0,"cache_write_tokens":0}`)
	})
}

func TestTwentyStreamsOverdrawNothing(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, release := startModel(t, store, "", modelSite, 500)
		var refused atomic.Int64
		answers := rig.AtOnce(20, func(int) *rig.Response {
			resp := c.Do(chat(`"model":"small","stream":true,"max_tokens":70`, "X-Wait", "token"))
			if resp.Status == 402 && refused.Add(1) == 13 {
				release()
			}
			return resp
		})
		rig.Equal(t, "statuses", fmt.Sprint(rig.Tally(answers)), "map[200:7 402:13]")
		wantUsed(t, c, 490)
	})
}

func TestLeavingOrBreakingMakesNothingFree(t *testing.T) {
	const body = `"model":"small","stream":true`
	for name, tc := range map[string]struct {
		timeout, header, where, idem string
		used                         int64
		estimated                    string
	}{
		"leaves before the answer":     {"", "X-Wait", "header", "", 3, ""},
		"leaves during it":             {"", "X-Wait", "token", "", 3, ""},
		"leaves, with a key":           {"", "X-Wait", "token", "k", 3, ""},
		"leaves, and time runs out":    {"timeout 50ms", "X-Wait", "token", "", 100, "abandoned"},
		"time runs out with no answer": {"timeout 50ms", "X-Wait", "header", "", 0, ""},
		"breaks":                       {"", "X-Break", "token", "", int64(len(tokenChunk)), "broken"},
		"breaks, with a key":           {"", "X-Break", "token", "k", int64(len(tokenChunk)), "broken"},
		"breaks with no answer":        {"", "X-Break", "header", "", 0, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			site := "api_idempotency { timeout 1ms }; " +
				"api_meter { cost_tokens { price small 0 1; max_output 100 }; " + tc.timeout + " }; "
			c, release := startModel(t, rig.Embedded, "", site, 500)
			call := chat(body, tc.header, tc.where)
			ctx, leave := context.WithCancel(t.Context())
			defer leave()
			call.Context, call.Idem = ctx, tc.idem
			answer := c.Go(call)
			c.Upstream.AwaitDeliveries(1)
			if tc.header == "X-Wait" {
				leave()
			}
			<-answer
			if tc.timeout == "" {
				time.Sleep(100 * time.Millisecond) // in which a call that was not seen through would end
				release()
			}
			wantUsed(t, c, tc.used)
			if tc.estimated != "" {
				rig.Contains(t, c.Log()+scrape(t, c),
					"an estimate is charged", `costs_estimated_total{reason="`+tc.estimated+`"} 1`)
			}
		})
	}
}

func TestCostFieldIsFoundWhateverTheClientAsksFor(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startModel(t, store, "", modelSite, 100)
		c.Upstream.HandleFunc("/search", func(w http.ResponseWriter, r *http.Request) {
			var body bytes.Buffer
			zipped := gzip.NewWriter(&body)
			fmt.Fprintf(zipped, `{"meta":{%s}}`, r.FormValue("meta"))
			rig.Must(t, zipped.Close())
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Content-Encoding", "gzip")
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body.Bytes()))
		})
		header := []string{"Accept-Encoding", "dcz, gzip;q=0.5", "Range", "bytes=0-5"}
		c.Do(request{Path: `/search?meta="rows":42`, Key: acme, Header: header}).
			Want(200).WantHeader("Content-Encoding", "gzip")
		rig.Equal(t, "the upstream is offered", c.Upstream.Last().Header.Get("Accept-Encoding"), "gzip;q=0.5")
		c.Do(request{Path: "/search", Key: acme}).Want(200)
		wantUsed(t, c, 42+5)
	})
}

func TestGigabyteStreamIsReadInBoundedMemory(t *testing.T) {
	t.Parallel()
	c, _ := startModel(t, rig.Embedded, "", modelSite, 1000)
	const size = 1 << 30
	// Its first half is one event, and its second many.
	text := strings.Repeat("a", 1<<20)
	events := strings.Repeat(`data: {"choices":[{"delta":{"content":"`+strings.Repeat("a", 16<<10)+`"}}]}`+"\n\n", 64)
	var grown int64
	idle := c.LiveHeap()
	c.Upstream.HandleFunc(chatPath, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for _, half := range [][3]string{
			{`data: {"text":"`, text, "\"}\n\n"}, {"", events, "data: {\"usage\":{\"completion_tokens\":77}}\n\n"},
		} {
			_, _ = io.WriteString(w, half[0])
			for range size / 2 >> 20 {
				_, _ = io.WriteString(w, half[1])
			}
			grown = max(grown, c.LiveHeap()-idle)
			_, _ = io.WriteString(w, half[2])
		}
	})
	resp, err := c.HTTP.Do(c.Build(chat(`"model":"small","stream":true`)))
	rig.Must(t, err)
	defer resp.Body.Close()
	n, err := io.Copy(io.Discard, resp.Body)
	rig.Must(t, err)
	t.Logf("%d bytes have passed, and the heap has grown by %d", n, grown)
	rig.Equal(t, "all has passed, in under 4 MB", n > int64(size) && grown < 4<<20, true)
	wantUsed(t, c, 77)
}

func TestSpendLimitCapsPostpaidUsage(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		events := startSink(t, sinkSecret)
		app := "plan default { quota 2 cycle; postpaid; spend_limit 5 }; " + events.option("types spend_limit.reached")
		c, _ := startModel(t, store, app, "api_meter; ", 1)
		release := c.Upstream.Hold("/slow")
		var refused atomic.Int64
		answers := rig.AtOnce(30, func(int) *rig.Response {
			resp := c.Do(request{Path: "/slow", Key: acme})
			if resp.Code() == "spend_limit_reached" && refused.Add(1) == 22 {
				release()
			}
			return resp
		})
		rig.Equal(t, "statuses", fmt.Sprint(rig.Tally(answers)), "map[200:8 402:22]")
		c.Admin("GET", "accounts/acme/usage", "").WantBody(`"postpaid_used":5,"spend_limit":5`)
		told := func(n int) {
			rig.Eventually(t, "the event is sent", func() bool {
				return health(c).Unsettled == 0 && len(events.distinct("spend_limit.reached")) >= n
			})
			awaitDrained(t, c)
			rig.Equal(t, "events", len(events.distinct("spend_limit.reached")), n)
		}
		told(1)
		c.Tollgate("accounts", "update", "acme", "--spend-limit", "7")
		rig.Equal(t, "calls under its own limit", callsUntilRefused(c), 2)
		told(2)
		c.Admin("PATCH", "accounts/acme", `{"spend_limit": -1}`).Want(400)
		c.Admin("PATCH", "accounts/acme", `{"spend_limit": null}`).WantBody(`"spend_limit":null`)
	})
}

func TestFallbackAndOutageKeepTheStreamAsTheClientAskedForIt(t *testing.T) {
	t.Parallel()
	const meter = "api_auth; api_limit; api_meter { cost_tokens; on_store_error allow }; "
	server := rig.StartRedis(t)
	c := rig.StartCaddy(t, rig.Config{
		Store: rig.RedisStore(server.URL(), "timeout 2s"),
		App:   acmeKey + "errors openai; plan default { postpaid; in_flight 1 }",
		Site: meter + "@down header X-Down *; reverse_proxy @down " + rig.FreeAddr(t) + "; PROXY; " +
			"handle_errors { @again header X-Down *; route @again { " + meter + "PROXY } }",
	})
	release := serveModel(c.Upstream)
	running := c.Go(chat(`"stream":true,"max_tokens":1`, "X-Down", "1", "X-Wait", "header"))
	c.Upstream.AwaitDeliveries(1)
	c.Do(chat("")).Want(429)
	release()
	rig.Equal(t, "the fallback's stream", (<-running).Body, tokenChunk+lastChunk)
	c.Do(chat("", "X-Break", "header")).WantHeader("X-Should-Retry", "false")
	server.Kill()
	rig.Equal(t, "the stream in an outage", c.Do(chat(`"stream":true,"max_tokens":1`)).Body, tokenChunk+lastChunk)
}

func TestStalledUploadsOfOneAccountHoldUpNoOther(t *testing.T) {
	t.Parallel()
	c, _ := startModel(t, rig.Embedded, "key idle sk_live_idle", modelSite, 1000)
	almostAll := strings.Repeat(" ", 33<<20) // for which a body has to grow to its whole length
	for range 10 {
		conn := c.Dial()
		fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: api\r\nAuthorization: Bearer sk_live_idle\r\n"+
			"Content-Length: %d\r\n\r\n", chatPath, 64<<20)
		go fmt.Fprint(conn, almostAll)
	}
	rig.Eventually(t, "its own share is taken", func() bool {
		return strings.Contains(scrape(t, c), `{account="idle",pool="prompts"} 1`)
	})
	large := chat(`"model":"small","prompt":"` + strings.Repeat("a", 80_000) + `"`)
	c.Do(large).Want(200)
}
