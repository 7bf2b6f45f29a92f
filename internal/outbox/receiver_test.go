package outbox

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
)

const testSecret = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3"

// receiver is the far end of a Webhook. It is reached with no socket, so it runs on synctest's clock.
type receiver struct {
	mu sync.Mutex
	// answer, unless nil, answers a post. It returns zero for a receiver that cannot be reached.
	answer func(h http.Header, events []Event) (status int)
	posts  []post
}

type post struct {
	at     time.Time
	path   string
	header http.Header
	events []Event
	status int
}

func (r *receiver) RoundTrip(req *http.Request) (*http.Response, error) {
	p := post{at: time.Now(), path: req.URL.Path, header: req.Header, status: http.StatusOK}
	if err := json.NewDecoder(req.Body).Decode(&p.events); err != nil {
		return nil, err
	}
	r.mu.Lock()
	answer := r.answer
	r.mu.Unlock()
	w := httptest.NewRecorder()
	if answer != nil {
		p.status = answer(w.Header(), p.events)
	}
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.posts = append(r.posts, p)
	if p.status == 0 {
		return nil, errors.New("connection refused")
	}
	w.WriteHeader(p.status)
	return w.Result(), nil
}

func (r *receiver) answerWith(answer func(http.Header, []Event) int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

func always(status int) func(http.Header, []Event) int {
	return func(http.Header, []Event) int { return status }
}

// forSubject gives a status to each post that has an event about the account, and takes the rest.
func forSubject(account string, status int) func(http.Header, []Event) int {
	return func(_ http.Header, events []Event) int {
		if slices.ContainsFunc(events, func(e Event) bool { return e.Subject == account }) {
			return status
		}
		return http.StatusOK
	}
}

// received returns the posts so far.
func (r *receiver) received() []post {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.posts)
}

// taken returns the subjects of the events that the receiver has taken, each event once.
func (r *receiver) taken() (subjects []string) {
	seen := make(map[string]bool)
	for _, p := range r.received() {
		for _, e := range p.events {
			if p.status == http.StatusOK && !seen[e.ID] {
				seen[e.ID] = true
				subjects = append(subjects, e.Subject)
			}
		}
	}
	return subjects
}

func pausesBetween(posts []post) (pauses []time.Duration) {
	for i := 1; i < len(posts); i++ {
		pauses = append(pauses, posts[i].at.Sub(posts[i-1].at))
	}
	return pauses
}

// route returns a route that sends every type of event to the receiver.
func (r *receiver) route(name string, retries int) *Route {
	open := func() (Sink, error) {
		webhook, err := NewWebhook("http://receiver.test/events?token=hunter2", []string{testSecret}, false)
		if err != nil {
			return nil, err
		}
		webhook.client.Transport = r
		return webhook, nil
	}
	return &Route{Name: name, Types: Types, Retries: retries, Batch: MaxBatch, MaxBacklog: 1e6, Open: open}
}

// startRelays runs a node's relays until the test ends.
func startRelays(t *testing.T, store Store, routes ...*Route) *Relays {
	relays := &Relays{Store: store, Router: new(Router), Log: zap.NewNop()}
	relays.Run(routes)
	t.Cleanup(relays.Stop)
	synctest.Wait()
	return relays
}

// storeWith returns a store in which the sink "hook" has a pending event about each account.
func storeWith(accounts ...string) *memoryStore {
	store := newMemoryStore()
	for _, account := range accounts {
		d := OfErasure(account)
		store.push(Queue{"hook", Pending}, NewEntry(d.Type, d.Body()))
	}
	return store
}

// commit writes an event as a store does.
func commit(store *memoryStore, router *Router, d Draft) {
	router.Written(d)
	for _, route := range router.Routes() {
		if route.Wants(d.Type) {
			store.push(Queue{route.Name, Pending}, NewEntry(d.Type, d.Body()))
			router.Wake(route.Name)
		}
	}
}

// pass moves the clock, and lets the relays do what is then due.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
