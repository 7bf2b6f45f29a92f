package node

import (
	"maps"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/store"
)

// How long a store stays open for writes that it has not taken yet: when the process
// exits, and when a reload has moved on to another store.
const (
	drainOnExit   = 3 * time.Second
	drainOnReload = time.Hour
)

// pool holds the node of each Spec that is in use.
var pool = struct {
	sync.Mutex
	nodes map[store.Spec]*Node
}{nodes: make(map[store.Spec]*Node)}

// Ref is one config's use of a Node. The config counts as a user until it is cleaned
// up. Each request counts as a user while it runs, which can be long after the cleanup.
type Ref struct {
	Spec store.Spec
	// Settings is asked once the whole config has been provisioned.
	Settings func() Settings
	// Log must outlive the config.
	Log *zap.Logger
	// Exiting reports whether the process is about to end.
	Exiting func() bool

	mu    sync.Mutex
	users int
	node  *Node
}

// Acquire returns the node, which may not be open yet. Call Release after use.
func (ref *Ref) Acquire() *Node {
	ref.mu.Lock()
	defer ref.mu.Unlock()
	ref.users++
	if ref.users == 1 {
		pool.Lock()
		defer pool.Unlock()
		if pool.nodes[ref.Spec] == nil {
			pool.nodes[ref.Spec] = &Node{log: ref.Log}
		}
		ref.node = pool.nodes[ref.Spec]
		ref.node.refs++
	}
	return ref.node
}

// Open opens an acquired node with this config's settings, unless it is open already.
func (ref *Ref) Open(n *Node) error {
	if n.opened.Load() {
		return nil
	}
	return n.open(ref)
}

// Release ends a use. The node is closed once no config or request uses it.
func (ref *Ref) Release() {
	ref.mu.Lock()
	ref.users--
	n := ref.node
	wasLast := ref.users == 0
	ref.mu.Unlock()
	if !wasLast || !ref.leavePool(n) {
		return
	}
	if n.opened.Load() && n.Retrier.Pending() > 0 && !ref.Exiting() {
		go n.close(drainOnReload)
	} else {
		n.close(drainOnExit)
	}
}

func (ref *Ref) leavePool(n *Node) (unused bool) {
	pool.Lock()
	defer pool.Unlock()
	n.refs--
	if n.refs == 0 {
		delete(pool.nodes, ref.Spec)
	}
	return n.refs == 0
}

// CloseAll closes the nodes that are still in use as the process exits. A hijacked
// connection can outlast the servers, and so can a keyed request whose client has left.
func CloseAll() {
	pool.Lock()
	nodes := maps.Clone(pool.nodes)
	pool.Unlock()
	for _, n := range nodes {
		n.awaitLingering()
		n.close(drainOnExit)
	}
}
