package exchange

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
)

// pacedClient takes a fixed time over each write.
type pacedClient struct {
	http.ResponseWriter
	pace time.Duration
}

func (c pacedClient) Write(p []byte) (int, error) {
	time.Sleep(c.pace)
	return len(p), nil
}

func TestOnlyAClientThatFallsBehindHoldsAStreamUp(t *testing.T) {
	for name, c := range map[string]struct {
		events int
		pace   time.Duration
		want   bool
	}{
		"keeps up with a long stream": {events: 10_000, pace: 50 * time.Microsecond, want: false},
		"stalls once":                 {events: 1, pace: time.Second, want: true},
		"reads slowly":                {events: 100, pace: 5 * time.Millisecond, want: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			client := pacedClient{ResponseWriter: httptest.NewRecorder(), pace: c.pace}
			w := &writer{holdback: holdback{w: client}}
			w.holdback.WriteHeader(http.StatusOK)
			w.recording = &recording{limit: 1 << 20, body: buffer.Responses.For("acme")}
			defer w.recording.body.Free()
			for range c.events {
				w.sendAnyway([]byte("data: 1\n\n"))
			}
			if got := w.heldUp >= noticeableHoldUp; got != c.want {
				t.Errorf("a client that %s held it up for %v", name, w.heldUp)
			}
		})
	}
}
