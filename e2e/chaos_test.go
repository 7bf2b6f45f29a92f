package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var (
	operations  = flag.Int("operations", 2500, "how many operations the chaos test runs")
	seed        = flag.Uint64("seed", 1, "the seed of the chaos test's faults")
	unprotected = flag.Bool("unprotected", false, "run the chaos test without api_idempotency, to see it fail")
)

const (
	chaosClients = 1000
	// giveUpAfter bounds one operation's retries.
	giveUpAfter = 3 * time.Minute
)

// chaos is a run of many clients against some nodes, with faults on every side.
type chaos struct {
	t        *testing.T
	upstream *rig.Upstream
	nodes    []*rig.Caddy
	// fronts are between clients and nodes, and back between nodes and the upstream.
	fronts []*rig.Relay
	back   *rig.Relay

	started, finished, replays atomic.Int64
	// receipts holds the ID that each operation's client got, or 0 if it was told "unknown".
	receipts []int
}

func runChaos(t *testing.T, store string, nodes int) {
	t.Helper()
	x := &chaos{t: t, upstream: rig.StartUpstream(t), receipts: make([]int, *operations)}
	x.upstream.HandleFunc("/charges/", func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(time.Duration(rig.DeliveryOf(r).Number%20) * time.Millisecond)
		rig.Answer(w, r)
	})
	x.back = rig.StartRelay(t, x.upstream.Addr)
	site := "api_auth; reverse_proxy " + x.back.Addr
	if !*unprotected {
		site += "; api_idempotency { lease 3s; wait 1s }"
	}
	for range nodes {
		node := rig.NewCaddy(t, x.upstream, rig.Config{Store: store, App: acmeKey, Site: site})
		node.Start()
		x.nodes, x.fronts = append(x.nodes, node), append(x.fronts, rig.StartRelay(t, node.Addr))
	}

	var clients sync.WaitGroup
	defer clients.Wait()
	for i := range uint64(chaosClients) {
		clients.Go(func() { x.client(rand.New(rand.NewPCG(*seed, i+1))) })
	}
	x.injectFaults(rand.New(rand.NewPCG(*seed, 0)))
	clients.Wait()
	x.audit()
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
		r := keyed(fmt.Sprint("/charges/", op), []string{"", `{"amount": 5}`}[op%2])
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
	case resp.Err != nil || resp.Status >= 500 || resp.Code() == "idempotency_in_progress":
		return false
	case resp.Status == http.StatusOK:
		var charge struct{ ID int }
		if json.Unmarshal([]byte(resp.Body), &charge) != nil || charge.ID == 0 {
			x.t.Errorf("operation %d got %s", op, resp)
		}
		if x.receipts[op] = charge.ID; resp.Replayed() {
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
	}
	total := int64(len(x.receipts))
	count := max(10, total/1000)
	for i := range count {
		for due := total * (i + 1) / (count + 3); x.finished.Load() < due; {
			time.Sleep(time.Millisecond) // each client ends by giveUpAfter
		}
		faults[int(i)%len(faults)](rng.IntN(len(x.nodes)))
	}
}

func (x *chaos) audit() {
	ledger := make(map[string][]int)
	for _, d := range x.upstream.Deliveries() {
		ledger[d.URI] = append(ledger[d.URI], d.Number)
	}
	var twice, misled, unknown int
	for op, receipt := range x.receipts {
		runs := ledger[fmt.Sprint("/charges/", op)]
		switch {
		case len(runs) > 1:
			twice++
		case receipt == 0:
			unknown++
		case len(runs) == 0 || runs[0] != receipt:
			misled++
		}
	}
	x.t.Logf("seed %d: %d operations, %d ended in a replay, %d in an unknown outcome", *seed, len(x.receipts), x.replays.Load(), unknown)
	if twice > 0 || misled > 0 {
		x.t.Errorf("%d operations ran twice, and %d clients got an ID that is not the ledger's", twice, misled)
	}
	if x.replays.Load() == 0 || unknown > len(x.receipts)*3/4 {
		x.t.Error("the faults were too few or too many to test much")
	}
}

// These do not run in parallel: they would starve the other tests.

func TestChaosEmbedded(t *testing.T) { runChaos(t, rig.Embedded, 1) }

func TestChaosRedis(t *testing.T) { runChaos(t, rig.StartRedis(t).Store(), 1) }
