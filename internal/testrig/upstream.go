package testrig

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
)

// Upstream is an API that keeps a ledger of what really reached it. It speaks
// HTTP/1.1 and cleartext HTTP/2.
type Upstream struct {
	*http.ServeMux
	Addr string

	t      testing.TB
	server *http.Server

	mu         sync.Mutex
	deliveries []Delivery
}

// Delivery is a request that reached the upstream.
type Delivery struct {
	// Number counts from 1.
	Number          int
	Method, URI     string
	Header, Trailer http.Header
	Body            string
}

type deliveryKey struct{}

// DeliveryOf returns the ledger's entry for a request that a handler is serving.
func DeliveryOf(r *http.Request) Delivery { return r.Context().Value(deliveryKey{}).(Delivery) }

// Answer is the upstream's default handler: 200, with the number of the delivery.
func Answer(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"id":%d}`, DeliveryOf(r).Number)
}

// StartUpstream starts an upstream. Add handlers to it for what Answer does not do.
func StartUpstream(t testing.TB) *Upstream {
	t.Helper()
	u := &Upstream{ServeMux: http.NewServeMux(), Addr: FreeAddr(t), t: t}
	u.HandleFunc("/", Answer)
	u.Start()
	t.Cleanup(u.Stop)
	return u
}

// Start starts the upstream again after it was stopped.
func (u *Upstream) Start() {
	ln, err := net.Listen("tcp", u.Addr)
	Must(u.t, err)
	// With a ReadHeaderTimeout, a request that comes as a spare connection's time runs out gets 400.
	server := &http.Server{Handler: http.HandlerFunc(u.deliver), Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	u.server = server
	go func() { _ = server.Serve(ln) }() // ends with Stop
}

// Stop closes the upstream's port and connections.
func (u *Upstream) Stop() {
	_ = u.server.Close()
	Eventually(u.t, "the upstream's port is closed", func() bool { return !Listening(u.Addr) })
}

func (u *Upstream) deliver(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // a part of a request counts as a delivery too
	r.Body = io.NopCloser(bytes.NewReader(body))
	u.mu.Lock()
	d := Delivery{len(u.deliveries) + 1, r.Method, r.RequestURI, r.Header, r.Trailer, string(body)}
	u.deliveries = append(u.deliveries, d)
	u.mu.Unlock()
	u.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), deliveryKey{}, d)))
}

// Deliveries returns the ledger.
func (u *Upstream) Deliveries() []Delivery {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clip(u.deliveries)
}

// Last returns the latest delivery.
func (u *Upstream) Last() Delivery {
	u.t.Helper()
	all := u.Deliveries()
	if len(all) == 0 {
		u.t.Fatal("nothing has reached the upstream")
	}
	return all[len(all)-1]
}

// WantDeliveries fails the test unless exactly n requests have reached the upstream.
func (u *Upstream) WantDeliveries(n int) {
	u.t.Helper()
	if got := len(u.Deliveries()); got != n {
		u.t.Fatalf("%d requests reached the upstream, want %d", got, n)
	}
}

// AwaitDeliveries waits until n requests have reached the upstream.
func (u *Upstream) AwaitDeliveries(n int) {
	u.t.Helper()
	Eventually(u.t, fmt.Sprintf("%d requests reach the upstream", n), func() bool { return len(u.Deliveries()) >= n })
}

// Drop makes the upstream read requests to a path, and then reset the connection or stream.
func (u *Upstream) Drop(path string) {
	u.HandleFunc(path, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
}

// Hold makes requests to a path wait, before they are answered, until release is called.
func (u *Upstream) Hold(path string) (release func()) {
	released := make(chan struct{})
	u.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-released:
			Answer(w, r)
		case <-r.Context().Done():
		}
	})
	return sync.OnceFunc(func() { close(released) })
}
