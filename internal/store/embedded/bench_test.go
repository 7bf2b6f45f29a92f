package embedded

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

var benchOperation = idempotency.Operation{
	Account: "acme", Key: strings.Repeat("k", 36), Method: "POST", Path: "/v1/charges",
	RequestID: strings.Repeat("r", 36),
}

func openQuietly(b *testing.B, dir string) *Store {
	b.Helper()
	s, err := Open(dir, new(outbox.Router), zap.NewNop())
	testrig.Must(b, err)
	return s
}

// BenchmarkOpen checks and loads a store of a million responses of 500 bytes.
func BenchmarkOpen(b *testing.B) {
	const records, perCommit = 1_000_000, 5000
	dir, expires := b.TempDir(), time.Now().Add(time.Hour)
	s := openQuietly(b, dir)
	request, response := benchOperation.Encode(), (&idempotency.Response{Status: 200, Body: make([]byte, 500)}).Encode()
	for first := 0; first < records; first += perCommit {
		var ops []*backup.Operation
		for i := first; i < first+perCommit; i++ {
			ops = append(ops, &backup.Operation{
				ID: idempotency.NewID("acme", fmt.Sprint(i)), Token: make([]byte, len(idempotency.Token{})),
				Request: request, Response: response, ExpiresAt: expires.Add(time.Duration(i) * time.Millisecond),
			})
		}
		testrig.Must(b, s.RestoreOperations(b.Context(), ops))
	}
	testrig.Must(b, s.Close())
	for b.Loop() {
		testrig.Must(b, openQuietly(b, dir).Close())
	}
}

// BenchmarkKeyedRequest makes the two commits of a request with a new key.
func BenchmarkKeyedRequest(b *testing.B) {
	for _, callers := range []int{1, 64} {
		b.Run(fmt.Sprint(callers, " at once"), func(b *testing.B) {
			s := openQuietly(b, b.TempDir())
			defer s.Close()
			ending := idempotency.Settlement{Response: &idempotency.Response{Status: 200, Body: make([]byte, 500)}}
			var next atomic.Int64
			var all sync.WaitGroup
			b.ResetTimer()
			for range callers {
				all.Go(func() {
					for i := next.Add(1); i <= int64(b.N); i = next.Add(1) {
						id := idempotency.NewID("acme", fmt.Sprint(i))
						c := &idempotency.Claim{ID: id, Operation: benchOperation, Lease: time.Hour, TTL: time.Hour}
						_, err := s.Claim(b.Context(), c)
						if err == nil {
							err = s.Settle(b.Context(), c, ending)
						}
						if err != nil {
							b.Error(err)
						}
					}
				})
			}
			all.Wait()
			b.StopTimer()
		})
	}
}
