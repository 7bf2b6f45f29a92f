package testrig

import (
	"bytes"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Relay is a TCP proxy that can cut connections, stall them, and lose what they carry.
type Relay struct {
	Addr string

	mu     sync.Mutex
	target string
	links  map[*link]bool
	// stalled, unless nil, is closed when requests may pass again.
	stalled chan struct{}
	down    bool
	// loseReplyTo marks the next request whose reply is lost.
	loseReplyTo []byte
	// dropMatching marks the replies that are lost with no sign of it.
	dropMatching []byte
	lost         int
	// before is called ahead of each request that holds beforeText.
	before     func()
	beforeText []byte
}

type link struct {
	client, server net.Conn
	doomed         atomic.Bool
}

func (l *link) close() { _, _ = l.client.Close(), l.server.Close() }

// StartRelay starts a relay to a server of the test's.
func StartRelay(t testing.TB, target string) *Relay {
	t.Helper()
	r := &Relay{Addr: FreeAddr(t), target: target, links: make(map[*link]bool)}
	ln, err := net.Listen("tcp", r.Addr)
	Must(t, err)
	t.Cleanup(func() {
		_ = ln.Close()
		r.Resume()
		r.Down()
	})
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go r.serve(conn)
		}
	}()
	return r
}

func (r *Relay) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *Relay) serve(client net.Conn) {
	defer client.Close()
	var target string
	r.locked(func() { target = r.target })
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	l, down := &link{client: client, server: server}, false
	defer l.close()
	r.locked(func() { r.links[l], down = true, r.down })
	defer r.locked(func() { delete(r.links, l) })
	if down {
		return
	}
	go func() {
		pump(client, server, func(data []byte) bool { return r.passReply(l, data) })
		_ = client.Close()
	}()
	pump(server, client, func(data []byte) bool { r.awaitRequest(l, data); return true })
}

func pump(to io.Writer, from io.Reader, pass func([]byte) bool) {
	buf := make([]byte, 16<<10)
	for {
		n, err := from.Read(buf)
		if n > 0 && pass(buf[:n]) {
			if _, err := to.Write(buf[:n]); err != nil {
				return
			}
		}
		if err != nil {
			return
		}
	}
}

func (r *Relay) awaitRequest(l *link, data []byte) {
	var stalled chan struct{}
	before := func() {}
	r.locked(func() {
		if r.before != nil && bytes.Contains(data, r.beforeText) {
			before = r.before
		}
		stalled = r.stalled
		if r.loseReplyTo != nil && bytes.Contains(data, r.loseReplyTo) {
			r.loseReplyTo = nil
			l.doomed.Store(true)
		}
	})
	before()
	if stalled != nil {
		<-stalled
	}
}

func (r *Relay) passReply(l *link, data []byte) (pass bool) {
	r.locked(func() {
		pass = !l.doomed.Load() && (r.dropMatching == nil || !bytes.Contains(data, r.dropMatching))
		if !pass {
			r.lost++
		}
	})
	if l.doomed.Load() {
		l.close()
	}
	return pass
}

// Before holds each request that holds text back until do has returned.
func (r *Relay) Before(text string, do func()) {
	r.locked(func() { r.beforeText, r.before = []byte(text), do })
}

// LoseReplyTo lets the next request that holds text through, and cuts its
// connection when the reply starts.
func (r *Relay) LoseReplyTo(text string) { r.locked(func() { r.loseReplyTo = []byte(text) }) }

// DropRepliesWith silently drops, from now on, whatever the server sends that holds text.
func (r *Relay) DropRepliesWith(text string) { r.locked(func() { r.dropMatching = []byte(text) }) }

// Lost returns how many replies have been lost or dropped.
func (r *Relay) Lost() (n int) {
	r.locked(func() { n = r.lost })
	return n
}

// Cut closes the open connections for which chosen returns true.
func (r *Relay) Cut(chosen func() bool) {
	r.locked(func() {
		for l := range r.links {
			if chosen() {
				l.close()
			}
		}
	})
}

// Down closes every connection, and each new one, until Resume.
func (r *Relay) Down() {
	r.locked(func() { r.down = true })
	r.Cut(func() bool { return true })
}

// Stall holds requests back until Resume, and then delivers them, even if their
// sender has given up.
func (r *Relay) Stall() { r.locked(func() { r.stalled = make(chan struct{}) }) }

// Resume undoes Down and Stall.
func (r *Relay) Resume() {
	r.locked(func() {
		if r.stalled != nil {
			close(r.stalled)
		}
		r.stalled, r.down = nil, false
	})
}

// Retarget sends new connections to another server, and leaves the open ones as they are.
func (r *Relay) Retarget(target string) { r.locked(func() { r.target = target }) }
