package e2e

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var compressible = strings.Repeat("a charge ", 500)

func compress(coding string) string {
	var out bytes.Buffer
	zstdWriter, _ := zstd.NewWriter(&out)
	w := map[string]io.WriteCloser{
		"gzip":    gzip.NewWriter(&out),
		"deflate": zlib.NewWriter(&out),
		"br":      brotli.NewWriter(&out),
		"zstd":    zstdWriter,
	}[coding]
	fmt.Fprint(w, compressible)
	_ = w.Close()
	return out.String()
}

func TestRetryGetsABodyThatItCanRead(t *testing.T) {
	t.Parallel()
	for name, site := range map[string]string{
		"without encode": "api_idempotency; PROXY",
		"inside encode":  "encode gzip; api_idempotency; PROXY",
		"around encode":  "api_idempotency; handle { encode gzip; PROXY }",
	} {
		t.Run(name, func(t *testing.T) {
			rig.EachStore(t, func(t *testing.T, store string) {
				c := start(t, store, site)
				c.Upstream.HandleFunc("/{coding}/", func(w http.ResponseWriter, r *http.Request) {
					w.Header().Set("Content-Type", "text/plain")
					body := compressible
					if coding := r.PathValue("coding"); coding != "plain" {
						w.Header().Set("Content-Encoding", coding)
						body = compress(coding)
					}
					fmt.Fprint(w, body)
				})
				accepting := func(path, codings string) *rig.Response {
					r := keyed(path, "{}")
					r.Header = []string{"Accept-Encoding", codings}
					return c.Do(r).Want(200)
				}
				for _, coding := range []string{"gzip", "deflate", "br", "zstd", "plain"} {
					path := "/" + coding + "/"
					first := accepting(path, "gzip, "+coding)
					again := accepting(path, coding+";q=0.5, GZIP").
						WantHeader("Content-Encoding", first.Header["Content-Encoding"]...)
					if coding != "plain" { // which encode compresses anew
						again.WantReplayOf(first)
					}
					for _, codings := range []string{"", "identity", coding + "; q=0"} {
						rig.Equal(t, "body", accepting(path, codings).WantHeader("Content-Encoding").Body, compressible)
					}
				}
				c.Upstream.WantDeliveries(5)
			})
		})
	}
}

// eachProtocol runs a test on each store, with HTTP/2 on neither side, on each, and on both.
func eachProtocol(t *testing.T, test func(t *testing.T, c *rig.Caddy, path string)) {
	t.Helper()
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{
			Store: store, App: acmeKey, Global: "servers { protocols h1 h2 h2c }",
			Site: "api_auth; api_idempotency; reverse_proxy /h2/* h2c://UPSTREAM; PROXY",
		})
		for _, client := range []string{"h1", "h2"} {
			protocols := new(http.Protocols)
			protocols.SetHTTP1(client == "h1")
			protocols.SetUnencryptedHTTP2(client == "h2")
			c.HTTP.Transport = &http.Transport{
				Protocols: protocols, DisableKeepAlives: true,
				DisableCompression: true, ExpectContinueTimeout: c.HTTP.Timeout,
			}
			for _, upstream := range []string{"h1", "h2"} {
				t.Logf("%s from the client, %s to the upstream", client, upstream)
				test(t, c, "/"+upstream+"/from-"+client)
			}
		}
	})
}

func TestEventStreamIsPassedOnPromptlyAndReplayedWhole(t *testing.T) {
	eachProtocol(t, func(t *testing.T, c *rig.Caddy, path string) {
		read := make(chan struct{})
		c.Upstream.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, "data: 1\n\n")
			w.(http.Flusher).Flush()
			<-read
			fmt.Fprint(w, "data: 2\n\n")
		})
		resp, err := c.HTTP.Do(c.Build(keyed(path, "{}")))
		rig.Must(t, err)
		_, err = io.ReadFull(resp.Body, make([]byte, len("data: 1\n\n")))
		rig.Must(t, err)
		rig.Must(t, resp.Body.Close()) // the client leaves half way
		close(read)
		rig.Equal(t, "replay", c.Do(keyed(path, "{}")).Want(200).Body, "data: 1\n\ndata: 2\n\n")
	})
}

func TestEarlyHintsAndContinueArePassedOnPromptly(t *testing.T) {
	eachProtocol(t, func(t *testing.T, c *rig.Caddy, path string) {
		hinted := make(chan struct{})
		c.Upstream.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", "</a.css>; rel=preload")
			w.WriteHeader(http.StatusEarlyHints)
			<-hinted
			w.Header().Del("Link")
			w.WriteHeader(http.StatusCreated)
			fmt.Fprint(w, rig.DeliveryOf(r).Body)
		})
		r := keyed(path, `{"sent": "after 100 Continue"}`)
		r.Header = []string{"Expect", "100-continue"}
		r.Context = httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
				if status == http.StatusEarlyHints && h.Get("Link") != "" {
					close(hinted)
				}
				return nil
			},
		})
		first := c.Do(r).WantFresh(201).WantBody(r.Body)
		c.Do(r).WantReplayOf(first).WantHeader("Link")
	})
}

func TestEveryShapeOfResponseIsReplayedWhole(t *testing.T) {
	binary := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(binary)
	eachProtocol(t, func(t *testing.T, c *rig.Caddy, path string) {
		for shape, tc := range map[string]struct {
			status        int
			body, trailer string
			after         func(http.ResponseWriter)
		}{
			"no-content": {204, "", "", nil},
			"empty":      {200, "", "", nil},
			"binary":     {200, string(binary), "", nil},
			"announced":  {200, "x", "7", func(w http.ResponseWriter) { w.Header().Set("X-Sum", "7") }},
			"late": {200, "x", "7", func(w http.ResponseWriter) {
				w.Header().Set(http.TrailerPrefix+"X-Sum", "7")
			}},
		} {
			c.Upstream.HandleFunc(path+shape, func(w http.ResponseWriter, _ *http.Request) {
				if shape == "announced" {
					w.Header().Set("Trailer", "X-Sum")
				}
				w.Header()["Content-Type"] = nil
				w.WriteHeader(tc.status)
				fmt.Fprint(w, tc.body)
				if tc.after != nil {
					w.(http.Flusher).Flush()
					tc.after(w)
				}
			})
			first := c.Do(keyed(path+shape, string(binary))).WantFresh(tc.status)
			rig.Equal(t, "the request's body is whole", c.Upstream.Last().Body == string(binary), true)
			for _, resp := range []*rig.Response{first, c.Do(keyed(path+shape, string(binary))).WantReplayOf(first)} {
				resp.WantHeader("X-Sum").WantHeader("Content-Type")
				rig.Equal(t, shape+" is whole", resp.Body == tc.body, true)
				rig.Equal(t, shape+" trailer", resp.Trailer.Get("X-Sum"), tc.trailer)
			}
		}
	})
}

func TestRequestThatIsNotCoveredIsUntouched(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "api_limit; api_idempotency { methods GET POST; max_request_size 1 }; PROXY")
		c.Upstream.HandleFunc("GET /socket", func(w http.ResponseWriter, _ *http.Request) {
			conn, stream, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, stream)
		})
		for range 2 {
			conn := c.Dial()
			head := strings.Replace(keyedHead, "POST /", "GET /socket", 1)
			send(t, conn, head+"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			stream := bufio.NewReader(conn)
			c.Read(http.ReadResponse(stream, nil)).Want(101)
			send(t, conn, "ping\n")
			echo, _ := stream.ReadString('\n')
			rig.Equal(t, "echo", echo, "ping\n")

			c.Do(request{Method: "PUT", Key: acme, Idem: "é", Body: "over the size"}).WantFresh(200)
			rig.Equal(t, "the key upstream", c.Upstream.Last().Header.Get("Idempotency-Key"), "é")
		}

		// Some clients offer HTTP/2 this way on every request. That is no way round the key.
		offer := keyed("/offer", "")
		offer.Header = []string{"Connection", "Upgrade", "Upgrade", "h2c"}
		first := c.Do(offer).WantFresh(200)
		c.Do(offer).WantReplayOf(first)
	})
}
