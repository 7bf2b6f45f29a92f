package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// These do not run in parallel: they would starve the other tests.

// tapDisk adds the faults of a node's disk, where the system lets a test cause them.
var tapDisk = func(*chaos, *rig.Caddy) {}

func TestChaosEmbedded(t *testing.T) {
	x := newChaos(t)
	tapDisk(x, x.addNode(rig.Embedded))
	x.run()
}

func TestChaosRedis(t *testing.T) {
	x := newChaos(t)
	tap := rig.StartRedisTap(t, rig.StartRedis(t), x.judge)
	tap.Late, tap.VeryLate = 3*time.Second, 8*time.Second
	x.tapFaults("", rig.RequestCut, rig.RequestLost, rig.ReplyCut, rig.ReplyCutAndOutage,
		rig.LandsLate, rig.LandsVeryLate, rig.OutOfMemory, rig.ReadOnly, rig.NoReplicas, rig.Failover)
	x.addNode(rig.RedisStore("redis://"+tap.Addr, "timeout 2s; wait_replicas 1"))
	x.run()
}

func TestChaosFleet(t *testing.T) {
	x, cluster := newChaos(t), rig.StartCluster(t)
	for range 3 {
		x.addNode(cluster.Store(""))
	}
	x.run()
}

// A tap cannot stand before the servers that Sentinel names, so here they really fail.
func TestChaosSentinel(t *testing.T) {
	x, redis := newChaos(t), rig.StartSentinel(t, "", "")
	roles := func() (primary, replica *rig.Redis) {
		// Late in a soak, a replica that rejoins has a million records to copy.
		rig.Within(t, 5*time.Minute, "the replica is in step", func() bool {
			primary, replica = redis.Servers[0], redis.Servers[1]
			if !strings.Contains(primary.Info("replication"), "role:master") {
				primary, replica = replica, primary
			}
			return strings.Contains(replica.Info("replication"), "master_link_status:up")
		})
		return primary, replica
	}
	refuse := func(setting string, value int) func() {
		return func() {
			primary, _ := roles()
			primary.Do("config", "set", setting, value)
			time.Sleep(300 * time.Millisecond)
			primary.Do("config", "set", setting, 0)
		}
	}
	cut := func() { primary, _ := roles(); primary.Do("client", "kill", "type", "normal") }
	freeze := func() {
		primary, _ := roles()
		primary.Signal(syscall.SIGSTOP)
		time.Sleep(2200 * time.Millisecond)
		primary.Signal(syscall.SIGCONT)
	}
	failOver := func() {
		primary, replica := roles()
		rig.Eventually(t, "Sentinel would promote the replica", func() bool {
			replicas := fmt.Sprint(redis.Sentinel.Do("sentinel", "replicas", "main").Val())
			return strings.Contains(replicas, "flags slave link")
		})
		primary.Kill()
		rig.Eventually(t, "the replica is promoted", func() bool {
			return strings.Contains(replica.Info("replication"), "role:master")
		})
		primary.Start()
		primary.Do("replicaof", "127.0.0.1", rig.Port(replica.Addr))
	}
	x.storeFaults = []func(){failOver, freeze, refuse("maxmemory", 1), refuse("min-replicas-to-write", 2)}
	for len(x.storeFaults) < max(12, *operations/40_000) { // a failover takes long, so the quick fault is the usual one
		x.storeFaults = append(x.storeFaults, cut)
	}
	for range 3 {
		x.addNode(redis.Store("timeout 2s; wait_replicas 1"))
	}
	x.run()
}
