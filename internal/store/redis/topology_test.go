package redis

import (
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestOnlyTheShardsOfAFailedPrimaryAreDown(t *testing.T) {
	t.Parallel()
	cluster := testrig.StartCluster(t)
	healthy, failed := cluster.Servers[0], cluster.Servers[1] // the third has the format's version
	failed.Kill()
	testrig.Eventually(t, "the primary is marked as failed", func() bool {
		return strings.Contains(healthy.Do("cluster", "nodes").String(), "master,fail ")
	})
	opts := optionsFor(cluster.URL)
	opts.Mode = Cluster
	s := open(t, opts)
	defer s.Close()
	for sh := range shard.Count {
		const slots = 16384
		slot := must(healthy.Do("cluster", "keyslot", s.spaces[sh]).Int())
		hasFailed := slots/3 <= slot && slot < 2*slots/3
		testrig.Eventually(t, s.spaces[sh]+" is up, unless its primary has failed", func() bool {
			return s.link.isUp(shard.Shard(sh)) != hasFailed
		})
	}
}
