package redis

import (
	"fmt"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestShortQueueIsListedWithoutReadingEveryShard(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	queue := outbox.Queue{Sink: "books", Lane: outbox.Dead}
	for i, sh := range []shard.Shard{3, 3, 100, 255} {
		server.Do("xadd", s.queueKey(sh, queue), "*", "e", i)
	}
	list := func(after string, n int) (values, last string) {
		for _, item := range must(s.ListEvents(t.Context(), queue, after, n)) {
			values, last = values+string(item.Value), item.Position
		}
		return values, last
	}

	all, _ := list("", 10)
	testrig.Equal(t, "events", all, "0123")
	if reads := commandStat(server, "xrange", "calls"); reads > 10 {
		t.Errorf("three shards have events, but %.0f were read", reads)
	}

	after := ""
	for i := range 4 {
		var page string
		page, after = list(after, 1)
		testrig.Equal(t, "a page of one event", page, fmt.Sprint(i))
	}
	rest, _ := list(after, 1)
	testrig.Equal(t, "the page after the last event", rest, "")
}
