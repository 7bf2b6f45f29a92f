package redis

import (
	"embed"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

//go:embed lua
var luaFiles embed.FS

type script struct {
	source, sha string
	// inSteps says that each call is only a step, and is sent with others: see steps.go.
	inSteps bool
}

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
	return &script{source.String(), goredis.NewScript(source.String()).Hash(), slices.Contains(names, "steps")}
}

// call returns a call of the script on keys, which must all lie in the shard.
func (s *script) call(sh shard.Shard, keys []string, args ...any) *call {
	return &call{shard: sh, script: s, keys: keys, args: args}
}

// wire returns the call as Redis takes it: a script by its digest, or withSource.
func (c *call) wire(withSource bool) []any {
	if c.script == nil {
		return c.args
	}
	all := append(make([]any, 0, 3+len(c.keys)+len(c.args)), "evalsha", &c.script.sha, len(c.keys))
	if withSource {
		all[0], all[1] = "eval", &c.script.source
	}
	for i := range c.keys {
		all = append(all, &c.keys[i]) // a pointer goes into an interface with no allocation
	}
	return append(all, c.args...)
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

// word returns a reply that is a string, up to its first space.
func (c *call) word() string {
	word, _, _ := strings.Cut(c.text(), " ")
	return word
}

// integer returns a reply that is a number, or zero for any other.
func (c *call) integer() int64 {
	n, _ := c.reply.(int64)
	return n
}

// numbers returns a reply that is a list of n integers, each of which may be text or nil.
func (c *call) numbers(n int) ([]int64, error) {
	items, _ := c.reply.([]any)
	if len(items) != n {
		return nil, c.unexpected()
	}
	numbers := make([]int64, n)
	for i, item := range items {
		var err error
		switch item := item.(type) {
		case int64:
			numbers[i] = item
		case string:
			numbers[i], err = strconv.ParseInt(item, 10, 64)
		}
		if err != nil {
			return nil, err
		}
	}
	return numbers, nil
}

func (c *call) unexpected() error {
	return fmt.Errorf("unexpected reply from Redis, of type %T", c.reply)
}

// packDoubles appends whole numbers as big-endian doubles, which Lua reads more quickly than text.
func packDoubles(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, math.Float64bits(float64(n)))
	}
	return b
}

// unpackDoubles reads such numbers.
func unpackDoubles(packed string) []int64 {
	numbers := make([]int64, len(packed)/8)
	for i := range numbers {
		numbers[i] = int64(math.Float64frombits(binary.BigEndian.Uint64([]byte(packed[8*i : 8*i+8]))))
	}
	return numbers
}

// packText appends a text after its length, which struct.unpack reads as I4c0.
func packText[T string | []byte](b []byte, text T) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(text))), text...)
}
