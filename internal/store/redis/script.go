package redis

import (
	"embed"
	"fmt"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

//go:embed lua
var luaFiles embed.FS

type script struct{ source, sha string }

// loadScript joins files from lua/: any libraries, and then the script itself.
func loadScript(names ...string) *script {
	var source strings.Builder
	for _, name := range names {
		text, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		source.Write(text)
	}
	return &script{source.String(), goredis.NewScript(source.String()).Hash()}
}

// call returns a call of the script on keys, which must all lie in the shard.
func (s *script) call(sh shard.Shard, keys []string, args ...any) *call {
	all := append(make([]any, 0, 3+len(keys)+len(args)), "evalsha", s.sha, len(keys))
	for _, key := range keys {
		all = append(all, key)
	}
	return &call{shard: sh, script: s, args: append(all, args...)}
}

// command returns a call of one command, which must be safe to run twice.
func command(sh shard.Shard, args ...any) *call { return &call{shard: sh, args: args} }

// texts returns a reply that is a list of strings. A nil in it becomes "".
func (c *call) texts() []string {
	items, _ := c.reply.([]any)
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i], _ = item.(string)
	}
	return texts
}

// lists returns a reply that is a list of lists of strings. Anything else in it becomes an empty list.
func (c *call) lists() [][]string {
	items, _ := c.reply.([]any)
	lists := make([][]string, len(items))
	for i, item := range items {
		lists[i] = (&call{reply: item}).texts()
	}
	return lists
}

// text returns a reply that is a string, or "" for any other.
func (c *call) text() string {
	text, _ := c.reply.(string)
	return text
}

// integer returns a reply that is a number, or zero for any other.
func (c *call) integer() int64 {
	n, _ := c.reply.(int64)
	return n
}

func (c *call) unexpected() error {
	return fmt.Errorf("unexpected reply from Redis, of type %T", c.reply)
}
