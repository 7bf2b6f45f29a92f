package e2e

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// The sweep runs each scenario with no fault, and notes the calls that it makes to the
// store. It then runs the scenario once for each of those calls and each fault, with an
// account of its own, and audits that account. It knows no call by name.

const sweepSite = `api_guard {
		login /login { username basic }; user_failures 3; ip_failures 1000000; throttle 0s; window 1h
	}
	api_stripe_webhook /stripe { secret whsec_new; test_mode }
	api_portal /portal/*
	api_auth { public /login; session }
	api_limit /limited/ 3 1h { by account; on_store_error deny }
	api_limit /alone/ { in_flight 1; lease 1500ms }
	api_limit @metered 1000000 1h
	api_billing
	api_idempotency /brief/* { ttl 300ms; lease 1500ms; wait 100ms }
	api_idempotency { lease 1500ms; wait 100ms }
	@metered path */metered/*
	api_meter @metered { lease 1500ms; label swept }
	PROXY`

const sweepPlans = "plan post { postpaid }; plan basic { stripe_price price_basic }; "

// sweepReports is not as often as it could be, since each of the many nodes looks for usage at every round.
const sweepReports = "meter calls; report_every 400ms"

// sweepWorkers is far more than the cores, since a trial spends most of its time waiting for its fault to pass.
const sweepWorkers = 24

// sweep is the whole run on one kind of store.
type sweep struct {
	t         *testing.T
	upstream  *rig.Upstream
	sink      *sink
	stripeAPI *standIn
	accounts  atomic.Int64
	// faults returns those that can befall a call.
	faults func(rig.Call) []rig.Fault
	// background holds the names of the calls that a node makes when it is idle.
	background map[string]bool

	mu         sync.Mutex
	executions map[string]int
}

// point is a scenario's nth call of a name, with a fault.
type point struct {
	*scenario
	call  rig.Call
	nth   int
	fault rig.Fault
}

// worker is a node that runs one trial at a time.
type worker struct {
	*sweep
	*rig.Caddy
	// afterKill is called before the node is started again.
	afterKill func()
	trials    []*trial

	mu sync.Mutex
	// seen counts the calls since the trial began, by name. armed is the trial, until its fault has struck.
	seen  map[rig.Call]int
	armed *trial
	relay bool
	// idle notes, in a trial with no fault, the calls that changed nothing.
	idle map[point]bool
}

func newSweep(t *testing.T, faults func(rig.Call) []rig.Fault) *sweep {
	awayFromMidnight()
	s := &sweep{
		t: t, upstream: rig.StartUpstream(t), sink: startSink(t, sinkSecret),
		stripeAPI: startStandIn(t), faults: faults, executions: make(map[string]int),
	}
	s.upstream.HandleFunc("/{first}/{rest...}", s.execute)
	s.upstream.HandleFunc("/login", s.execute)
	s.sink.answerWith(func(w http.ResponseWriter, events []event) bool {
		refused := slices.ContainsFunc(events, func(e event) bool { return s.count("reject "+e.Subject) == 1 })
		if refused {
			w.WriteHeader(http.StatusBadRequest)
		}
		return refused
	})
	return s
}

func (s *sweep) execute(w http.ResponseWriter, r *http.Request) {
	user, password, isLogin := r.BasicAuth()
	s.note(r.URL.Path + user + password)
	switch {
	case isLogin && password != "right":
		w.WriteHeader(http.StatusUnauthorized)
	case strings.Contains(r.URL.Path, "/dropped/"):
		panic(http.ErrAbortHandler)
	case strings.Contains(r.URL.Path, "/failing/"):
		w.WriteHeader(http.StatusInternalServerError)
	case strings.Contains(r.URL.Path, "/stream/"):
		fmt.Fprint(w, "a start")
		w.(http.Flusher).Flush()
	}
}

func (s *sweep) note(what string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.executions[what]++
}

func (s *sweep) count(what string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.executions[what]
}

// newWorker returns a worker whose node has yet to be given its store, and started.
func (s *sweep) newWorker() *worker {
	node := rig.NewCaddy(s.t, s.upstream, rig.Config{
		App:  s.stripeAPI.option(sweepReports) + sweepPlans + s.sink.option("types usage.recorded; retries 0"),
		Site: sweepSite,
	})
	return &worker{sweep: s, Caddy: node, afterKill: func() {}, seen: make(map[rig.Call]int)}
}

// judge counts a call, and gives it the armed trial's fault if it is the one.
func (w *worker) judge(call rig.Call) rig.Verdict {
	ofRelay := strings.Contains(call.Key, ":events:")
	// A node saves refusals and counts its room in the background, and tries each command after an outage.
	ofRefusals := strings.Contains(call.Key, "refusals")
	ofRoom := strings.Contains(call.Key, ":stored") || call.Key == "memory"
	ofHealth := strings.Contains(call.Key, ":probe:")
	call.Key = ""
	w.mu.Lock()
	defer w.mu.Unlock()
	if ofRelay && !w.relay || ofRefusals || ofRoom || ofHealth {
		return rig.Verdict{}
	}
	w.seen[call]++
	trial := w.armed
	at := (point{call: call, nth: w.seen[call]})
	if trial != nil && trial.fault == "" {
		return rig.Verdict{Idle: func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.idle[at] = true
		}}
	}
	if trial == nil || call != trial.call || w.seen[call] != trial.nth {
		return rig.Verdict{}
	}
	w.armed = nil
	trial.struck.Store(true)
	return rig.Verdict{Fault: trial.fault, Kill: w.Kill, Over: func() { close(trial.over) }}
}

// watch returns the calls that are made while f runs. trial, unless nil, has its fault strike one.
func (w *worker) watch(trial *trial, relay bool, f func()) map[rig.Call]int {
	w.mu.Lock()
	w.seen, w.idle, w.armed, w.relay = make(map[rig.Call]int), make(map[point]bool), trial, relay
	w.mu.Unlock()
	f()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.armed = nil
	return maps.Clone(w.seen)
}

// try runs a scenario, and returns its calls and whether its fault struck.
func (w *worker) try(p point) (calls map[rig.Call]int, struck bool) {
	trial := &trial{worker: w, point: p, account: fmt.Sprint("account-", w.accounts.Add(1)), over: make(chan struct{})}
	trial.setUp()
	calls = w.watch(trial, p.relay, func() { p.steps(trial) })
	trial.recover()
	trial.check()
	w.trials = append(w.trials, trial)
	return calls, trial.struck.Load()
}

// points returns every point of a scenario.
func (w *worker) points(sc *scenario) (points []point) {
	w.try(point{scenario: sc}) // which loads its scripts
	calls, _ := w.try(point{scenario: sc})
	again, _ := w.try(point{scenario: sc})
	w.mu.Lock()
	defer w.mu.Unlock()
	byName := func(a, b rig.Call) int { return cmp.Compare(a.Name, b.Name) }
	for _, call := range slices.SortedFunc(maps.Keys(calls), byName) {
		for nth := 1; nth <= min(calls[call], again[call]) && !w.background[call.Name]; nth++ {
			writes := call.Writes && !w.idle[point{call: call, nth: nth}]
			for _, fault := range w.faults(rig.Call{Name: call.Name, Writes: writes}) {
				points = append(points, point{sc, call, nth, fault})
			}
		}
	}
	if len(points) == 0 && !sc.inMemory {
		w.t.Errorf("%s made no call to the store", sc.name)
	}
	return points
}

// alwaysReaches reports whether a point's call is made whenever its scenario runs with no fault.
// Some that were noted are not: on a disk, the commit that ends an event's delivery looks like
// any other, and races with the scenario's end.
func (w *worker) alwaysReaches(p point) bool {
	for range 10 {
		if calls, _ := w.try(point{scenario: p.scenario}); calls[p.call] < p.nth {
			return false
		}
	}
	return true
}

// share has the workers take the jobs between them.
func share[T any](workers []*worker, jobs []T, do func(*worker, T)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	for _, w := range workers {
		wg.Go(func() {
			for i := int(next.Add(1)) - 1; i < len(jobs); i = int(next.Add(1)) - 1 {
				do(w, jobs[i])
			}
		})
	}
	wg.Wait()
}

func (s *sweep) run(workers []*worker) {
	var mu sync.Mutex
	var gentle, deadly []point
	share(workers, scenarios, func(w *worker, sc *scenario) {
		points := w.points(sc)
		mu.Lock()
		defer mu.Unlock()
		for _, p := range points {
			if p.kills() {
				deadly = append(deadly, p)
			} else {
				gentle = append(gentle, p)
			}
		}
	})
	// A kill wipes a node's caches and retries, and any mistake in them, so the kills come last.
	for _, points := range [][]point{gentle, deadly} {
		share(workers, points, func(w *worker, p point) {
			for range 5 { // on a busy machine a timeout of its own can send a scenario another way
				if _, struck := w.try(p); struck {
					return
				}
			}
			// A read can depend on what is cached.
			if p.fault != rig.RequestCut && p.fault != rig.RequestLost && w.alwaysReaches(p) {
				s.t.Errorf("%s never struck", p)
			}
		})
		share(workers, workers, func(_, w *worker) { w.audit() })
	}
	s.t.Logf("%d scenarios, %d faults, %d of them kills", len(scenarios), len(gentle)+len(deadly), len(deadly))
}

func (p point) kills() bool {
	return p.fault == rig.KilledBefore || p.fault == rig.KilledAfter || p.fault == rig.TornAndKilled
}

func (p point) String() string {
	return fmt.Sprintf("%s, call %d of %.10s, %.25s", p.name, p.nth, p.call.Name, p.fault)
}

// audit checks the books of the worker's trials, once all has come to rest.
func (w *worker) audit() {
	for _, trial := range w.trials {
		if trial.struck.Load() {
			<-trial.over
		}
	}
	rig.Eventually(w.t, "all is settled", func() bool {
		h := health(w.Caddy)
		return h.Status == "ok" && h.Unsettled == 0 && h.Events != nil && h.Events.Pending == 0
	})
	rig.Eventually(w.t, "no event is dead", func() bool {
		w.Admin("POST", "events/redrive", "{}")
		h := health(w.Caddy)
		return h.Events != nil && h.Events.Pending+h.Events.Dead == 0
	})
	events := make(map[string]int64)
	for _, e := range w.sink.distinct("usage.recorded") {
		events[e.Subject]++
	}
	for _, trial := range w.trials {
		trial.audit(events[trial.account])
	}
	w.trials = nil
}

// trial is one run of a scenario.
type trial struct {
	*worker
	point
	account string
	key     rig.Key
	struck  atomic.Bool
	over    chan struct{}

	// granted is what the account has been given. served counts the whole responses that it
	// must pay for, and mayPay those that it may.
	granted, served, mayPay int64
	// facts must hold from the end of the scenario on.
	facts []fact
}

type fact struct {
	what  string
	holds func() bool
}

func (tr *trial) errorf(format string, args ...any) {
	tr.t.Errorf("%s (%s): %s", tr.point, tr.account, fmt.Sprintf(format, args...))
}

func (tr *trial) setUp() {
	tr.key = tr.newKey()
	tr.grant("first", 10)
	tr.until(tr.use(tr.key.Secret), 200)
	if tr.prepare != nil {
		tr.prepare(tr)
	}
}

// recover waits until the fault is over and the node is running. A call that lands very
// late is not waited for, so that it lands among what is done next.
func (tr *trial) recover() {
	if tr.struck.Load() && tr.fault != rig.LandsVeryLate {
		<-tr.over
		if tr.Exited() {
			tr.afterKill()
			tr.Start()
		}
	}
}

// until repeats a request, as a client or an operator would, until it gets one of the statuses.
func (tr *trial) until(send func() *rig.Response, statuses ...int) (resp *rig.Response) {
	for began := time.Now(); ; time.Sleep(40 * time.Millisecond) {
		resp = send()
		if resp.Err == nil && slices.Contains(statuses, resp.Status) {
			return resp
		}
		if time.Since(began) > 20*time.Second {
			tr.t.Fatalf("%s: want one of %v, got %s", tr.point, statuses, resp)
		}
		if tr.key.Secret != "" {
			tr.use(tr.key.Secret)() // which fills the caches while the fault is under way
		}
		tr.recover()
	}
}

func (tr *trial) check() {
	for _, f := range tr.facts {
		deadline := time.Now().Add(10 * time.Second)
		for !f.holds() {
			time.Sleep(50 * time.Millisecond)
			if time.Now().After(deadline) {
				tr.errorf("it is not so that %s", f.what)
				tr.facts = nil
				return
			}
		}
	}
}

func (tr *trial) audit(events int64) {
	var u ops.Usage
	rig.Eventually(tr.t, fmt.Sprint(tr.point, " leaves no hold"), func() bool {
		tr.until(tr.admin("GET", "accounts/"+tr.account+"/usage", ""), 200).Decode(&u)
		return u.Held == 0
	})
	get := func(path string) *rig.Response { return tr.until(tr.admin("GET", path, ""), 200) }
	u, expired := auditStatements(tr.t, get, tr.account, 1)
	switch {
	case u.Credits+u.Used+expired != tr.granted && !u.Postpaid:
		tr.errorf("%d were granted, but there are %d credits, %d charged and %d expired",
			tr.granted, u.Credits, u.Used, expired)
	case u.Used < tr.served || u.Used > tr.mayPay:
		tr.errorf("%d were charged for %d whole responses and %d executions", u.Used, tr.served, tr.mayPay)
	case events != u.Used:
		tr.errorf("%d charges have %d events", u.Used, events)
	}
	tr.check()
}

func TestSweepRedis(t *testing.T) {
	s := newSweep(t, func(call rig.Call) []rig.Fault {
		faults := []rig.Fault{rig.RequestCut, rig.RequestLost}
		if !call.Writes {
			return faults // to a read, the others come to the same
		}
		return append(faults, rig.ReplyCut, rig.ReplyCutAndOutage, rig.LandsLate, rig.LandsVeryLate,
			rig.OutOfMemory, rig.ReadOnly, rig.NoReplicas, rig.Failover, rig.KilledBefore, rig.KilledAfter)
	})
	redis := rig.StartRedis(t)
	workers := make([]*worker, sweepWorkers)
	for i := range workers {
		w, prefix := s.newWorker(), fmt.Sprint("worker", i)
		tap := rig.StartRedisTap(t, redis, w.judge)
		w.Config.Store = rig.RedisStore("redis://"+tap.Addr, "timeout 250ms; wait_replicas 1; prefix "+prefix)
		w.afterKill = func() { // as ten seconds would
			for _, lease := range redis.Client.Keys(t.Context(), prefix+":*:relay:*").Val() {
				redis.Do("del", lease)
			}
		}
		workers[i] = w
	}
	share(workers, workers, func(_, w *worker) { w.Start() })
	s.background = workers[0].idleCalls()
	s.run(workers)
}

// idleCalls returns the names of the calls that a node makes by itself, with an event behind
// it and a request running.
func (w *worker) idleCalls() map[string]bool {
	w.try(point{scenario: scenarios[1]})
	tr := w.trials[0]
	release := w.upstream.Hold("/held")
	running := w.Go(request{Path: "/held", Key: tr.key.Secret, Idem: "held"})
	defer func() { release(); <-running }()
	time.Sleep(500 * time.Millisecond)
	names := make(map[string]bool)
	for call := range w.watch(nil, true, func() { time.Sleep(5500 * time.Millisecond) }) {
		names[call.Name] = true
	}
	return names
}
