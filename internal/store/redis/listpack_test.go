package redis

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func randomEntry(random *rand.Rand) string {
	switch random.IntN(4) {
	case 0:
		return fmt.Sprint(int64(random.Uint64()) >> random.IntN(64))
	case 1:
		return strings.Repeat("ab", random.IntN(200))
	case 2:
		return strings.Repeat("x", 120+random.IntN(10)) // where an entry's size takes a second byte
	default:
		return fmt.Sprintf("%x\xff", random.Uint64())
	}
}

func TestDumpIsReadAsRedisReadsIt(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t, "--hash-max-ziplist-value", "1000")
	random := rand.New(rand.NewPCG(1, 2))
	var reader dumpReader
	for i := range 200 {
		server.Do("config", "set", "rdbcompression", []string{"yes", "no"}[i%2])
		want := make(map[string]string)
		for range 1 + random.IntN(128)>>random.IntN(7) {
			want[randomEntry(random)] = randomEntry(random)
		}
		key := fmt.Sprint(i)
		testrig.Must(t, server.Client.HSet(t.Context(), key, want).Err())
		dump := must(server.Do("dump", key).Text())

		fields, ok := reader.read(dump)
		testrig.Equal(t, "a listpack is read", ok, server.Do("object", "encoding", key).Val() == "listpack")
		got := make(map[string]string)
		for _, f := range fields {
			got[f.name.String()] = f.value.String()
		}
		if ok && !maps.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}

		for range 20 {
			_, ok := reader.read(dump[:random.IntN(len(dump))])
			testrig.Equal(t, "a part of a dump is read", ok, false)
			damaged := []byte(dump)
			damaged[random.IntN(len(dump))] = byte(random.Uint32())
			reader.read(string(damaged)) // which must not panic
		}
	}
}
