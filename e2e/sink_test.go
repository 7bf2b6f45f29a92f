package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const sinkSecret = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3"

type event struct {
	SpecVersion, ID, Source, Type, Subject string
	Time                                   time.Time
	Data                                   struct {
		Cost, Status                 int
		Path, Source                 string
		RequestID                    string `json:"request_id"`
		KeyID                        string `json:"key_id"`
		GrantID                      string `json:"grant_id"`
		From, To, Model, Label       string
		Amount, Remaining, Threshold int
	}
}

// sink is a webhook that checks signatures with the Standard Webhooks library.
type sink struct {
	*rig.Upstream
	t      *testing.T
	secret string

	mu sync.Mutex
	// answer, unless nil, may answer a batch itself, and then returns true.
	answer func(http.ResponseWriter, []event) bool
	taken  []event
}

func startSink(t *testing.T, secret string) *sink {
	t.Helper()
	s := &sink{Upstream: rig.StartUpstream(t), t: t, secret: secret}
	verifier, err := standardwebhooks.NewWebhook(secret)
	rig.Must(t, err)
	s.HandleFunc("POST /events", func(w http.ResponseWriter, r *http.Request) {
		body := []byte(rig.DeliveryOf(r).Body)
		if int64(len(body)) < r.ContentLength {
			return // its sender was killed
		}
		var events []event
		if err := verifier.Verify(body, r.Header); err != nil || json.Unmarshal(body, &events) != nil {
			t.Errorf("a bad delivery (%v): %.300s", err, body)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.answer == nil || !s.answer(w, events) {
			s.taken = append(s.taken, events...)
		}
	})
	return s
}

func (s *sink) option(lines string) string {
	return fmt.Sprintf("events webhook http://%s/events?token=hunter2 { secret %s; %s }; ", s.Addr, s.secret, lines)
}

func (s *sink) answerWith(answer func(http.ResponseWriter, []event) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answer = answer
}

// distinct returns the events of a type that it has taken, each ID once.
func (s *sink) distinct(kind string) (events []event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := make(map[string]bool)
	for _, e := range s.taken {
		if e.Type == "tollgate."+kind && !seen[e.ID] {
			events, seen[e.ID] = append(events, e), true
		}
	}
	return slices.Clip(events)
}

func (s *sink) await(kind string, n int) []event {
	s.t.Helper()
	rig.Eventually(s.t, fmt.Sprint("the sink has ", n, " of ", kind), func() bool { return len(s.distinct(kind)) >= n })
	return s.distinct(kind)
}

func awaitDrained(t *testing.T, c *rig.Caddy) {
	t.Helper()
	rig.Eventually(t, "no event is pending", func() bool {
		h := health(c)
		return h.Events != nil && h.Events.Pending == 0
	})
}
