package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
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

var (
	operations  = flag.Int("operations", 2500, "how many operations the chaos test runs")
	seed        = flag.Uint64("seed", 1, "the seed of the chaos test's faults")
	unprotected = flag.Bool("unprotected", false, "run the chaos test without api_idempotency, to see it fail")
)

const (
	chaosClients, chaosAccounts, chaosCredits = 1000, 50, 1_000_000_000
	// giveUpAfter bounds one operation's retries.
	giveUpAfter = 3 * time.Minute
)

// chaos is a run of many clients against some nodes, with faults on every side.
type chaos struct {
	t        *testing.T
	upstream *rig.Upstream
	sink     *sink
	nodes    []*rig.Caddy
	// fronts are between clients and nodes, and back between nodes and the upstream.
	fronts []*rig.Relay
	back   *rig.Relay
	// storeFaults are drawn from in turn with the faults of the network and the nodes.
	storeFaults []func()
	// armed is the fault of the next call that a tap sees and that it suits.
	armed atomic.Pointer[armedFault]
	// striking counts the faults that are not over, such as a call that has yet to land.
	striking atomic.Int64
	// addClients, unless nil, is called once the nodes are up. It returns the accounts that its clients use.
	addClients    func(clients *sync.WaitGroup) []string
	otherAccounts []string

	started, finished, replays atomic.Int64
	// receipts holds the ID that each operation's client got, or 0 if it was told "unknown".
	receipts []int
	revoked  []string
	faults   int
}

type armedFault struct {
	rig.Fault
	// step, unless empty, is the name of the call.
	step string
}

func newChaos(t *testing.T) *chaos {
	x := &chaos{
		t: t, upstream: rig.StartUpstream(t), sink: startSink(t, sinkSecret), receipts: make([]int, *operations),
	}
	x.upstream.HandleFunc("/charges/", func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(time.Duration(rig.DeliveryOf(r).Number%20) * time.Millisecond)
		rig.Answer(w, r)
	})
	x.back = rig.StartRelay(t, x.upstream.Addr)
	return x
}

// addNode adds a node that is not started yet.
func (x *chaos) addNode(store string) *rig.Caddy {
	config := rig.Config{
		Store: store, App: x.sink.option("types usage.recorded"),
		Site: "api_auth; api_limit /limited 10 1h; api_limit /charges/* 1000000 1s; " +
			"api_meter /charges/metered/* { lease 3s }; " +
			"reverse_proxy " + x.back.Addr + " { transport http { keepalive_idle_conns_per_host 1000 } }",
	}
	if !*unprotected {
		config.Site += "; api_idempotency { lease 3s; wait 1s; ttl 5m }"
	}
	for i := range chaosAccounts {
		config.App += fmt.Sprintf("; key account-%d sk_live_%[1]d", i)
	}
	node := rig.NewCaddy(x.t, x.upstream, config)
	x.nodes, x.fronts = append(x.nodes, node), append(x.fronts, rig.StartRelay(x.t, node.Addr))
	return node
}

// judge is that of the run's taps.
func (x *chaos) judge(call rig.Call) rig.Verdict {
	f := x.armed.Load()
	suits := f != nil && call.Writes && (f.step == "" || f.step == call.Name)
	if suits && x.armed.CompareAndSwap(f, nil) {
		x.striking.Add(1)
		return rig.Verdict{Fault: f.Fault, Over: func() { x.striking.Add(-1) }}
	}
	return rig.Verdict{}
}

func (x *chaos) tapFaults(step string, faults ...rig.Fault) {
	for _, fault := range faults {
		x.storeFaults = append(x.storeFaults, func() { x.armed.Store(&armedFault{fault, step}) })
	}
}

// admin repeats a call until it succeeds.
func (x *chaos) admin(node int, method, path, body string) (resp *rig.Response) {
	rig.Eventually(x.t, method+" "+path+" succeeds", func() bool {
		resp = x.nodes[node].Admin(method, path, body)
		return resp.Status/100 == 2
	})
	return resp
}

func (x *chaos) run() {
	for _, node := range x.nodes {
		node.Start()
	}
	for i := range chaosAccounts {
		grant := fmt.Sprintf(`{"id": "1", "amount": %d}`, chaosCredits)
		x.admin(0, "POST", fmt.Sprintf("accounts/account-%d/credits", i), grant)
	}
	began := time.Now()
	var clients sync.WaitGroup
	defer clients.Wait()
	if x.addClients != nil {
		x.otherAccounts = x.addClients(&clients)
	}
	for i := range uint64(chaosClients) {
		clients.Go(func() { x.client(rand.New(rand.NewPCG(*seed, i+1))) })
	}
	x.injectFaults(rand.New(rand.NewPCG(*seed, 0)))
	clients.Wait()
	x.armed.Store(nil)
	rig.Eventually(x.t, "the faults are over", func() bool { return x.striking.Load() == 0 })
	x.t.Logf("%d faults in %s", x.faults, time.Since(began).Round(time.Second))
	x.auditExecutions()
	x.auditMoney()
}

// operation returns one in four with no key, one in four with no charge, and the rest with both.
func operation(op int) request {
	r := request{
		Method: "POST",
		Path:   fmt.Sprint("/charges/metered/", op),
		Key:    fmt.Sprint("sk_live_", op/8%chaosAccounts),
		Idem:   fmt.Sprint(op),
	}
	r.Body = []string{"", `{"amount": 5}`}[op%2]
	switch op / 2 % 4 {
	case 0:
		r.Idem = ""
	case 1:
		r.Path = fmt.Sprint("/charges/", op)
	}
	return r
}

func (x *chaos) client(rng *rand.Rand) {
	var routes []*rig.Client
	transport := &http.Transport{}
	defer transport.CloseIdleConnections()
	for _, front := range x.fronts {
		client := rig.NewClient(x.t, "http://"+front.Addr)
		client.HTTP.Transport = transport
		routes = append(routes, client)
	}
	for op := int(x.started.Add(1)) - 1; op < len(x.receipts); op = int(x.started.Add(1)) - 1 {
		r := operation(op)
		for began := time.Now(); !x.attempt(routes[rng.IntN(len(routes))], r, op) && !x.t.Failed(); {
			if time.Since(began) > giveUpAfter {
				x.t.Errorf("operation %d never got a final answer", op)
			}
			time.Sleep(time.Duration(100+rng.IntN(1000)) * time.Millisecond)
		}
		x.finished.Add(1)
	}
}

// attempt reports whether the answer is final.
func (x *chaos) attempt(client *rig.Client, r request, op int) bool {
	switch resp := client.Do(r); {
	case resp.Err != nil, resp.Status >= 500, resp.Code() == "idempotency_in_progress", resp.Code() == "share_exceeded":
		return false
	case resp.Status == http.StatusOK:
		var charge struct{ ID int }
		if json.Unmarshal([]byte(resp.Body), &charge) != nil || charge.ID == 0 {
			x.t.Errorf("operation %d got %s", op, resp)
		}
		x.receipts[op] = charge.ID
		if resp.Replayed() {
			x.replays.Add(1)
		}
	case resp.Code() != "idempotency_outcome_unknown":
		x.t.Errorf("operation %d got %s", op, resp)
	}
	return true
}

// injectFaults paces its faults by the clients' progress, so that a slow machine gets as many.
func (x *chaos) injectFaults(rng *rand.Rand) {
	oneIn := func(n int) func() bool { return func() bool { return rng.IntN(n) == 0 } }
	faults := []func(node int){
		func(node int) { x.fronts[node].Cut(oneIn(2)) },
		func(int) { x.back.Cut(oneIn(4)) },
		func(node int) { rig.Must(x.t, x.nodes[node].Reload()) },
		func(node int) { x.fronts[node].Cut(oneIn(2)) },
		func(node int) { x.nodes[node].Kill(); x.nodes[node].Start() },
		x.revokeAKey,
	}
	// Each of the store's faults comes once, in a random order, before any comes again.
	var deck []func()
	total := int64(len(x.receipts))
	count := max(12, total/4000)
	for i := range count {
		for due := total * (i + 1) / (count + 3); x.finished.Load() < due; {
			time.Sleep(time.Millisecond) // each client ends by giveUpAfter
		}
		faults[int(i)%len(faults)](rng.IntN(len(x.nodes)))
		x.faults++
		if len(x.storeFaults) == 0 {
			continue
		}
		if len(deck) == 0 {
			deck = slices.Clone(x.storeFaults)
			rng.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		deck[0]()
		deck, x.faults = deck[1:], x.faults+1
	}
}

func (x *chaos) revokeAKey(node int) {
	var key rig.Key
	x.admin(node, "POST", "keys", `{"account": "account-0"}`).Decode(&key)
	for _, other := range x.nodes {
		other.Do(request{Key: key.Secret}) // so that it is cached
	}
	x.admin(node, "DELETE", "keys/"+key.ID, "")
	x.revoked = append(x.revoked, key.Secret)
}

func (x *chaos) auditExecutions() {
	ledger := make(map[string][]int)
	for _, d := range x.upstream.Deliveries() {
		ledger[d.URI] = append(ledger[d.URI], d.Number)
	}
	var twice, misled, unknown int
	for op, receipt := range x.receipts {
		runs := ledger[operation(op).Path]
		switch {
		case len(runs) > 1 && operation(op).Idem != "":
			twice++
		case receipt == 0:
			unknown++
		case !slices.Contains(runs, receipt):
			misled++
		}
	}
	x.t.Logf("seed %d: %d operations, %d ended in a replay, %d in an unknown outcome",
		*seed, len(x.receipts), x.replays.Load(), unknown)
	if twice > 0 || misled > 0 {
		x.t.Errorf("%d operations ran twice, and %d clients got an ID that is not the ledger's", twice, misled)
	}
	if x.replays.Load() == 0 || unknown > len(x.receipts)*3/4 {
		x.t.Error("the faults were too few or too many to test much")
	}
}

func (x *chaos) settledUsage(account string) (u ops.Usage) {
	rig.Eventually(x.t, "no hold is left", func() bool {
		x.admin(0, "GET", "accounts/"+account+"/usage", "").Decode(&u)
		return u.Held == 0
	})
	return u
}

func (x *chaos) auditMoney() {
	for _, node := range x.nodes {
		awaitSettled(x.t, node)
		for _, secret := range x.revoked {
			rig.Eventually(x.t, "a revoked key is refused", func() bool {
				return node.Do(request{Key: secret}).Status == 401
			})
		}
	}
	// The first node can be a release's, which has no statements.
	get := func(path string) *rig.Response { return x.admin(len(x.nodes)-1, "GET", path, "") }
	var used int64
	for _, account := range x.otherAccounts {
		used += x.settledUsage(account).Used
		auditStatements(x.t, get, account, 1)
	}
	for i := range chaosAccounts {
		account := fmt.Sprint("account-", i)
		x.settledUsage(account)
		u, expired := auditStatements(x.t, get, account, 1)
		rig.Equal(x.t, "credits, charges and what has expired", u.Credits+u.Used+expired, chaosCredits)
		used += u.Used
	}
	awaitDrained(x.t, x.nodes[0])

	charges, deliveries := make(map[string]int), x.upstream.Deliveries()
	events := x.sink.distinct("usage.recorded")
	for _, e := range events {
		charges[e.Data.RequestID]++
	}
	rig.Equal(x.t, "events, and requests that they name", fmt.Sprint(len(events), len(charges)), fmt.Sprint(used, used))
	free := 0
	for op, receipt := range x.receipts {
		if receipt == 0 || !strings.Contains(operation(op).Path, "metered") {
			continue
		}
		if charges[deliveries[receipt-1].Header.Get("X-Request-Id")] != 1 {
			free++
		}
	}
	for _, d := range deliveries {
		delete(charges, d.Header.Get("X-Request-Id"))
	}
	x.t.Logf("%d charges", used)
	if free > 0 || len(charges) > 0 {
		x.t.Errorf("%d whole responses were not charged, and %d charges are for requests that never ran",
			free, len(charges))
	}
}
