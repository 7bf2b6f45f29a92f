package bench

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// BenchmarkTokens times a lone client's streams from a stand-in for a model, which answers at once.
func BenchmarkTokens(b *testing.B) {
	const chunks = 50_000
	chunk := `data: {"id":"chatcmpl-0123456789","object":"chat.completion.chunk",` +
		`"created":1800000000,"model":"small","system_fingerprint":"fp_0123",` +
		`"choices":[{"index":0,"delta":{"content":" token"},` +
		`"logprobs":null,"finish_reason":null}],"usage":null}` + "\n\n"
	model := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n, _ := strconv.Atoi(r.URL.Query().Get("chunks"))
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "text/event-stream")
		for range n {
			_, _ = io.WriteString(w, chunk)
			w.(http.Flusher).Flush()
		}
		_, _ = io.WriteString(w, `data: {"choices":[],"usage":{"prompt_tokens":9,"completion_tokens":9}}`+"\n\n"+
			"data: [DONE]\n\n")
	}))
	defer model.Close()
	upstream := model.Listener.Addr().String()
	names, caddies := []string{"bare"}, []*rig.Caddy{startCaddy(b, upstream, rig.Config{Site: proxy})}
	for _, store := range stores {
		// Under cost_header there is the same hold, and nothing is read.
		for _, option := range []string{"cost_header X-Cost", "cost_tokens { price small 0.2 0.6 }"} {
			storeOption, _ := store.start(b)
			names = append(names, store.name+", "+strings.Fields(option)[0])
			caddies = append(caddies, startCaddy(b, upstream, rig.Config{
				Store: storeOption,
				App:   "key acme k; plan default { postpaid }",
				Site:  "api_auth; api_meter { " + option + " }; " + proxy,
			}))
		}
	}
	client := &http.Client{Transport: &http.Transport{DisableCompression: true}}
	// stream returns the microseconds until the first chunk, and from then to the end.
	stream := func(c *rig.Caddy, prompt, chunks int) (first, rest float64) {
		req := c.Build(rig.Request{
			Method: "POST", Path: fmt.Sprint("/v1/chat/completions?chunks=", chunks), Key: "k",
			Body: `{"model":"small","stream":true,"messages":[{"role":"user","content":"` +
				strings.Repeat("A word. ", prompt/8) + `"}]}`,
		})
		began := time.Now()
		resp, err := client.Do(req)
		rig.Must(b, err)
		defer resp.Body.Close()
		_, err = io.ReadFull(resp.Body, make([]byte, len(chunk)))
		firstAt := time.Now()
		_, restErr := io.Copy(io.Discard, resp.Body)
		rig.Must(b, errors.Join(err, restErr))
		rig.Equal(b, "status", resp.StatusCode, 200)
		return float64(firstAt.Sub(began).Microseconds()), float64(time.Since(firstAt).Microseconds())
	}
	for _, m := range []struct {
		name                   string
		prompt, chunks, rounds int
	}{
		{"first token, 1 kB prompt", 1000, 1, 500},
		{"first token, 100 kB prompt", 100_000, 1, 500},
		{"each chunk", 1000, chunks, 9},
	} {
		times := make([][]float64, len(caddies))
		for range m.rounds {
			for i, c := range caddies {
				first, rest := stream(c, m.prompt, m.chunks)
				if m.chunks > 1 {
					first = rest / chunks
				}
				times[i] = append(times[i], first)
			}
		}
		for i, name := range names {
			median, _, _ := spread(times[i], func(t float64) float64 { return t })
			fmt.Printf("%s, %s: %.1f µs\n", m.name, name, median)
		}
	}
}
