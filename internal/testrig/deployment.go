package testrig

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"
)

// Deployment is Redis in one of its modes.
type Deployment struct {
	Mode, URL string
	// Servers are the data servers, primaries first.
	Servers  []*Redis
	Sentinel *Redis

	secure *RedisTLS
}

// Store returns the store option for the deployment, with more lines.
func (d Deployment) Store(lines string) string { return RedisStore(d.URL, "mode "+d.Mode+"; "+lines) }

// EachRedis runs a test on each mode, in parallel.
func EachRedis(t *testing.T, test func(*testing.T, Deployment)) {
	t.Helper()
	t.Parallel()
	var plain *RedisTLS
	for _, mode := range []string{"standalone", "sentinel", "cluster"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			test(t, plain.Start(t, mode))
		})
	}
}

// EveryStore is EachStore with Redis in each of its modes.
func EveryStore(t *testing.T, test func(t *testing.T, store string)) {
	t.Helper()
	EachRedis(t, func(t *testing.T, d Deployment) { test(t, d.Store("")) })
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		test(t, Embedded)
	})
}

// Info returns a section of INFO.
func (r *Redis) Info(section string) string {
	r.t.Helper()
	return fmt.Sprint(r.Do("info", section).Val())
}

// login makes the test's own client give a password.
func (r *Redis) login(password string) *Redis {
	Must(r.t, r.Client.Close())
	secure := r.Client.Options().TLSConfig
	r.Client = goredis.NewClient(&goredis.Options{Addr: r.Addr, Protocol: 2, Password: password, TLSConfig: secure})
	return r
}

// StartReplica starts a replica of the server at an address, and waits until it is in step.
func StartReplica(t testing.TB, primary, password string, args ...string) *Redis {
	t.Helper()
	return startReplica(t, nil, primary, password, args...)
}

func startReplica(t testing.TB, secure *RedisTLS, primary, password string, args ...string) *Redis {
	t.Helper()
	own := []string{"--replicaof", "127.0.0.1", Port(primary), "--masterauth", password, "--requirepass", password}
	r := startServer(t, secure, append(own, args...)...).login(password)
	Eventually(t, "the replica is in step", func() bool {
		return strings.Contains(r.Info("replication"), "master_link_status:up")
	})
	return r
}

// StartSentinel starts a primary, a replica and a Sentinel. Either password may be empty.
func StartSentinel(t testing.TB, dataPassword, sentinelPassword string) Deployment {
	t.Helper()
	return startSentinel(t, nil, dataPassword, sentinelPassword)
}

func startSentinel(t testing.TB, secure *RedisTLS, dataPassword, sentinelPassword string) Deployment {
	t.Helper()
	primary := startServer(t, secure, "--requirepass", dataPassword, "--masterauth", dataPassword).login(dataPassword)
	replica := startReplica(t, secure, primary.Addr, dataPassword)

	file := filepath.Join(t.TempDir(), "sentinel.conf")
	config := fmt.Sprintf("requirepass %q\nsentinel monitor main 127.0.0.1 %s 1\n"+
		"sentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 5000\n",
		sentinelPassword, Port(primary.Addr))
	u := url.URL{Scheme: "redis", RawQuery: "master_name=main"}
	if dataPassword != "" {
		config += "sentinel auth-pass main " + dataPassword + "\n"
		u.RawQuery += "&password=" + dataPassword
	}
	if sentinelPassword != "" {
		u.User = url.UserPassword("", sentinelPassword)
	}
	Must(t, os.WriteFile(file, []byte(config), 0o600))
	sentinel := startRedis(t, secure, []string{file, "--sentinel"}).login(sentinelPassword)
	u.Host = sentinel.Addr
	Eventually(t, "Sentinel knows the replica", func() bool {
		return strings.Contains(fmt.Sprint(sentinel.Do("sentinel", "replicas", "main").Val()), "master-link-status ok")
	})
	return Deployment{Mode: "sentinel", URL: u.String(), Servers: []*Redis{primary, replica}, Sentinel: sentinel}
}

// StartCluster starts a Cluster of three primaries.
func StartCluster(t testing.TB) Deployment {
	t.Helper()
	return startCluster(t, nil)
}

func startCluster(t testing.TB, secure *RedisTLS) Deployment {
	t.Helper()
	const primaries, slots = 3, 16384
	d := Deployment{Mode: "cluster", secure: secure}
	var addrs []string
	for i := range primaries {
		r := d.AddClusterNode(t)
		r.Do("cluster", "addslotsrange", i*slots/primaries, (i+1)*slots/primaries-1)
		addrs = append(addrs, r.Addr)
	}
	for _, r := range d.Servers {
		Eventually(t, "the Cluster is up", func() bool {
			info := fmt.Sprint(r.Do("cluster", "info").Val())
			return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
		})
	}
	d.URL = "redis://" + addrs[0] + "?addr=" + strings.Join(addrs[1:], "&addr=")
	return d
}

// AddClusterNode starts a node with no slots, and introduces it to the others.
func (d *Deployment) AddClusterNode(t testing.TB) *Redis {
	t.Helper()
	bus := Port(FreeAddr(t))
	r := startServer(t, d.secure, "--cluster-enabled", "yes", "--cluster-port", bus,
		"--cluster-node-timeout", "3000", "--cluster-require-full-coverage", "no")
	r.Do("cluster", "set-config-epoch", len(d.Servers)+1)
	for _, other := range d.Servers {
		other.Do("cluster", "meet", "127.0.0.1", Port(r.Addr), bus)
	}
	d.Servers = append(d.Servers, r)
	return r
}
