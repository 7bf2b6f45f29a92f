package e2e

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// The matrix puts each neighbour in each place among our directives, as a site with an
// account of its own. On each lane and store, it takes a keyed and metered request through
// each ending there, retries it, and checks the outcome.

// outcome is what a request and its retry come to.
type outcome struct {
	retry               answer
	executions, charged int
}

type answer string

const (
	replayed  answer = "a replay"
	runs      answer = "a new execution"
	notStored answer = "idempotency_response_not_stored"
	unknown   answer = "idempotency_outcome_unknown"
)

var (
	stored    = outcome{replayed, 1, 1}
	neverSent = outcome{runs, 1, 1}
	lost      = outcome{unknown, 1, 0}
)

// ending is how the first attempt ends. act is what the upstream does, or else who ends it.
type ending struct {
	name, act, body string
	want            outcome
}

var endings = []ending{
	{"whole", "201", "{}", stored},
	{"drop", "drop", "{}", lost},
	{"whole and empty", "201", "", stored},
	{"drop and empty", "drop", "", lost}, // on the connection that the last has left idle
	{"client error", "404", "{}", outcome{replayed, 1, 0}},
	{"large", "large", "{}", outcome{notStored, 1, 1}},
	{"short", "short", "{}", lost},
	{"release_on", "503", "{}", outcome{runs, 2, 1}},
	{"gateway error", "504", "{}", lost},
	{"no connection", "dead", "{}", neverSent},
	{"refused", "refuse", "{}", neverSent},
}

// places are where a neighbour's DIRECTIVES can stand. CLAIM and METER are ours.
var places = []struct{ name, text string }{
	{"default", "api_auth; CLAIM; METER; DIRECTIVES; REFUSE; OPERATION"},
	{"between", "route { api_auth; METER; DIRECTIVES; CLAIM; REFUSE; OPERATION }"},
	{"before", "route { DIRECTIVES; api_auth; CLAIM; METER; REFUSE; OPERATION }"},
	{"after", "route { api_auth; CLAIM; METER; DIRECTIVES; REFUSE; OPERATION }"},
}

// site is one neighbour in one place.
type site struct {
	neighbour
	place  string
	client *rig.Client
	// charged is what the account had used after its last cell.
	charged int
}

func (s *site) String() string { return s.name + "-" + s.place }

// want returns the outcome that the cell must have.
func (c cell) want() outcome {
	s, e := c.site, c.ending
	switch special, ok := s.except[e.name]; {
	case ok:
		return special
	case s.place == "after" || s.place == "default" && s.late:
		return c.wantBehindTheClaim()
	case e.act == "stop" && s.place == "between" && s.stops.retry != runs:
		return outcome{runs, 1, 1 + s.stops.charged} // the meter has seen that answer, and the claim has not
	default:
		return e.want
	}
}

// wantBehindTheClaim is want for a neighbour whose response is the one that is stored.
func (c cell) wantBehindTheClaim() outcome {
	switch name, e := c.site.name, c.ending; {
	case e.act == "stop":
		return c.site.stops
	case name == "intercept-write" && (e.want == stored || e.name == "large"):
		return lost // its write is withheld, so there is no response to store
	case name == "intercept-write" && e.want.retry == runs:
		return outcome{runs, e.want.executions, 0} // as the retry's is
	case name == "intercept-read" && e.name == "large":
		return stored // what takes the response's place is small
	case e.name == "short" && c.lane.name == "HTTP3" && (name == "encode" || name == "templates"):
		return stored // a documented limit: the transport does not check the length, and these hide it
	default:
		return e.want
	}
}

// matrix is a Caddy with every site, on one lane and store.
type matrix struct {
	*rig.Caddy
	t        *testing.T
	lane     lane
	url      string
	runs     runLog
	to, dead string
	sites    []*site
}

func startMatrix(t *testing.T, lane lane, store string) *matrix {
	awayFromMidnight()
	m := &matrix{t: t, lane: lane, runs: runLog(t.TempDir())}
	var transport string
	m.to, m.dead, transport = lane.upstream(t, m.runs)
	addr, unlock := rig.FreeQUICAddr(t)
	scheme, tls, files := "http://", "", t.TempDir()
	if lane.secure {
		scheme, tls = "https://", tlsDirective(t)
	}
	rig.Must(t, os.WriteFile(filepath.Join(files, "index.php"), nil, 0o600))
	fill := strings.NewReplacer("ASIDE", m.runs.serveAside(t), "DEAD", rig.FreeAddr(t), "FILES", files)

	config := rig.Config{
		Global: "auto_https off; skip_install_trust; servers { strict_sni_host insecure_off }",
		Store:  store, App: "plan default { postpaid }", Blocks: "&(nothing) { vars invoked 1 }",
	}
	for _, n := range neighbours {
		for i, place := range places {
			if n.directives == "" && i > 1 {
				break // the other places differ only in where those are
			}
			s := &site{neighbour: n, place: place.name}
			m.sites = append(m.sites, s)
			config.App += fmt.Sprintf("; key %s sk_live_%[1]s", s)
			text := strings.NewReplacer(
				"CLAIM", "api_idempotency { lease 2s; max_response_size 1000 }", "METER", "api_meter { lease 2s }",
				"REFUSE", "api_require @refuse { role admin }", "DIRECTIVES", n.directives,
				"OPERATION", "reverse_proxy @go {header.X-To} { transport "+transport+"; "+n.options+" }",
			).Replace(place.text)
			const matchers = "@stop header X-Act stop; @go not header X-Act stop; @refuse header X-Act refuse"
			config.Blocks += fill.Replace(fmt.Sprintf("\n%s%s.test:%s { %s; "+matchers+"; %s; %s }",
				scheme, s, rig.Port(addr), tls, n.site, text))
		}
	}
	m.Caddy, m.url = rig.NewCaddy(t, rig.StartUpstream(t), config), scheme+addr
	m.Env = []string{"OTEL_TRACES_EXPORTER=none"}
	unlock()
	m.Start()
	m.connect()
	return m
}

// connect gives each site a new client. One HTTP/3 connection has too few streams for them all.
func (m *matrix) connect() {
	for _, s := range m.sites {
		s.client = rig.NewClient(m.t, m.url)
		s.client.HTTP.Transport = m.lane.client()
		if closer, ok := s.client.HTTP.Transport.(io.Closer); ok {
			m.t.Cleanup(func() { _ = closer.Close() })
		}
	}
}

// cell is one ending at one site.
type cell struct {
	*matrix
	site *site
	ending
}

func (c cell) id() string { return c.site.String() + " " + c.name }

func (c cell) request(act string) request {
	to := c.to
	if act == "dead" {
		to = c.dead
	}
	return request{
		Path: "/charges", Key: "sk_live_" + c.site.String(), Idem: c.name, Body: c.body,
		Header: []string{
			"Host", c.site.String() + ".test", "Accept-Encoding", "gzip",
			"X-Cell", c.id(), "X-Act", act, "X-To", to, "X-Port", rig.Port(to), "X-Key", c.name,
		},
	}
}

// held returns the cell's request, to which the upstream answers once the runLog has a mark.
func (c cell) held(mark string) request {
	r := c.request(c.act)
	r.Header = append(r.Header, "X-Wait", mark)
	return r
}

// check retries the cell's request, and compares the outcome. first is nil if the client
// has had no answer of the upstream's.
func (c cell) check(first *rig.Response) {
	before := c.runs.count(c.id())
	var resp *rig.Response
	rig.Eventually(c.t, c.id()+" gets a final answer", func() bool {
		resp = c.site.client.Do(c.request("201"))
		return resp.Header.Get("Retry-After") == ""
	})
	var u ops.Usage
	rig.Eventually(c.t, c.id()+" has nothing held", func() bool {
		c.Admin("GET", "accounts/"+c.site.String()+"/usage", "").Want(200).Decode(&u)
		return u.Held == 0
	})
	got := outcome{answer(resp.Code()), c.runs.count(c.id()), int(u.Used) - c.site.charged}
	c.site.charged = int(u.Used)
	switch {
	case resp.Replayed() && (first == nil || resp.Status == first.Status && decoded(c.t, resp) == decoded(c.t, first)):
		got.retry = replayed
	case !resp.Replayed() && got.executions > before:
		got.retry = runs
	}
	if want := c.want(); got != want {
		c.t.Errorf("%s: got %+v, want %+v\n\tfirst: %s\n\tretry: %s", c.id(), got, want, first, resp)
	}
}

// each runs f on an ending's cell at every site, a few at a time.
func (m *matrix) each(e ending, f func(cell)) {
	var wg sync.WaitGroup
	room := make(chan struct{}, 8)
	for _, s := range m.sites {
		room <- struct{}{}
		wg.Go(func() {
			defer func() { <-room }()
			f(cell{m, s, e})
		})
	}
	wg.Wait()
}

// interrupt sends an ending's request to every site, and has something happen while the
// upstreams have them. Once those have answered, it calls mend, and checks each cell.
func (m *matrix) interrupt(e ending, happen func(leave func()), mend func()) {
	ctx, leave := context.WithCancel(m.t.Context())
	defer leave()
	var running sync.WaitGroup
	m.each(e, func(c cell) {
		r := c.held(e.name)
		r.Context = ctx
		running.Go(func() { c.site.client.Do(r) })
		rig.Eventually(m.t, c.id()+" reaches the upstream", func() bool { return m.runs.count(c.id()) > 0 })
	})
	happen(leave)
	m.runs.add(e.name)
	running.Wait()
	mend()
	m.each(e, func(c cell) { c.check(nil) })
}

func (m *matrix) run() {
	for _, e := range endings {
		m.each(e, func(c cell) { c.check(c.site.client.Do(c.request(c.act))) })
	}
	m.each(ending{"stopped", "stop", "{}", neverSent}, func(c cell) {
		if c.site.stops.retry != "" {
			c.check(c.site.client.Do(c.request(c.act)))
		}
	})
	m.interrupt(ending{"client left", "201", "{}", stored}, func(leave func()) { leave() }, func() {})
	m.interrupt(ending{"node died", "201", "{}", lost},
		func(leave func()) { m.Kill(); leave() },
		func() { m.Start(); m.connect() })
}

// TestMatrix runs a lane's two stores together, so that one has the cores while the other waits for its leases.
// More at once would only starve each other.
func TestMatrix(t *testing.T) {
	for _, lane := range lanes {
		t.Run(lane.name, func(t *testing.T) {
			t.Run("embedded", func(t *testing.T) {
				t.Parallel()
				startMatrix(t, lane, rig.Embedded).run()
			})
			t.Run("redis", func(t *testing.T) {
				t.Parallel()
				relay := rig.StartRelay(t, rig.StartRedis(t).Addr)
				m := startMatrix(t, lane, rig.RedisStore("redis://"+relay.Addr, ""))
				m.run()
				m.interrupt(ending{"store failed", "201", "{}", stored}, func(func()) { relay.Down() }, func() {
					relay.Resume()
					awaitSettled(t, m.Caddy)
				})
			})
		})
	}
}

// decoded returns a response's body without its content coding.
func decoded(t *testing.T, resp *rig.Response) string {
	if resp.Header.Get("Content-Encoding") != "gzip" {
		return resp.Body
	}
	reader, err := gzip.NewReader(strings.NewReader(resp.Body))
	rig.Must(t, err)
	body, err := io.ReadAll(reader)
	rig.Must(t, err)
	return string(body)
}
