package embedded

import (
	"bytes"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, new(outbox.Router), zaptest.NewLogger(t))
	testrig.Must(t, err)
	return s
}

func TestConformance(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(t *testing.T) storetest.Open {
		dir := t.TempDir()
		return func(router *outbox.Router) store.Store {
			s, err := Dir(dir).Open(router, zaptest.NewLogger(t))
			testrig.Must(t, err)
			return s
		}
	})
}

// wantRefusedUntouched checks that the store in dir does not open, and that trying changes nothing.
func wantRefusedUntouched(t *testing.T, dir string, messages ...string) {
	t.Helper()
	before := filesIn(t, dir)
	_, err := Open(dir, new(outbox.Router), zaptest.NewLogger(t))
	testrig.Fails(t, err, append(messages, filepath.Join(dir, FileName))...)
	testrig.Equal(t, "the files are as they were", reflect.DeepEqual(filesIn(t, dir), before), true)
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testrig.Must(t, open(t, dir).Close())
	db, err := bolt.Open(filepath.Join(dir, FileName), 0o600, nil)
	testrig.Must(t, err)
	testrig.Must(t, db.Update(func(tx *bolt.Tx) error {
		return findBucket(tx, metaBucket).Put([]byte(formatKey), []byte("2"))
	}))
	testrig.Must(t, db.Close())
	wantRefusedUntouched(t, dir, `format version "2"`, "reads version 1")
}

func TestOtherFileIsRefusedByName(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testrig.Must(t, os.WriteFile(filepath.Join(dir, FileName), bytes.Repeat([]byte("not a store "), 5000), 0o600))
	wantRefusedUntouched(t, dir)
}

func TestStoreInUseIsRefusedWithoutAHang(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	defer open(t, dir).Close()
	wantRefusedUntouched(t, dir, "in use by another process")
}

func TestWarmKeyReadsNothing(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	defer s.Close()
	k := auth.Key{Account: "acme", Type: auth.Secret, Environment: auth.Live}
	secret := k.Mint(time.Now())
	testrig.Must(t, s.CreateKey(t.Context(), k))
	authenticate := func() {
		_, err := auth.Keyring{}.Authenticate(t.Context(), s, secret, time.Now())
		testrig.Must(t, err)
	}
	authenticate()
	reads := s.db.file.Stats().TxN
	for range 1000 {
		authenticate()
	}
	if more := s.db.file.Stats().TxN - reads; more > 2 { // expiry may have run
		t.Errorf("1000 requests with a warm key made %d reads", more)
	}
}

func TestExpiredRecordsLeaveTheFileAndTheIndex(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	defer s.Close()
	for i := range 20 {
		c := &idempotency.Claim{
			ID: idempotency.NewID("acme", fmt.Sprint(i)), Token: idempotency.Token{1}, TTL: time.Millisecond,
		}
		var resp *idempotency.Response
		if i%2 == 0 {
			resp = &idempotency.Response{Status: 200}
		}
		testrig.Must(t, s.Settle(t.Context(), c, idempotency.Settlement{Response: resp}))
	}
	testrig.Eventually(t, "they are gone", func() bool {
		s.done.mu.RLock()
		left := len(s.done.expires)
		s.done.mu.RUnlock()
		testrig.Must(t, s.db.file.View(func(tx *bolt.Tx) error {
			for _, in := range []bucket{openBucket, doneBucket} {
				for range (&view{tx: tx}).from(in, "") {
					left++
				}
			}
			return nil
		}))
		return left == 0
	})
}

func TestNearlyFullDiskTakesSettlementsAndRevocationsButNothingNew(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	defer s.Close()
	var free atomic.Int64
	free.Store(1 << 30)
	testrig.Must(t, s.writer.do(t.Context(), func(b *batch) error {
		b.writer.space.disk = func(string) (int64, int64, bool) { return free.Load(), 1 << 40, true }
		return nil
	}))
	claim := func(key string) (*idempotency.Claim, error) {
		c := &idempotency.Claim{
			ID: idempotency.NewID("acme", key), Token: idempotency.Token{1}, Lease: time.Hour, TTL: time.Hour,
		}
		_, err := s.Claim(t.Context(), c)
		return c, err
	}
	running, err := claim("running")
	testrig.Must(t, err)
	hold := func(token byte) (*ledger.Hold, error) {
		h := &ledger.Hold{
			Account: "acme", Token: [12]byte{token}, Cost: 1, Terms: ledger.Terms{Postpaid: true}, Day: 20300101,
			Lease: time.Hour,
		}
		_, _, err := s.hold(t.Context(), h)
		return h, err
	}
	held, err := hold(1)
	testrig.Must(t, err)
	newKey := func() (auth.Key, error) {
		k := auth.Key{Account: "acme", Type: auth.Secret, Environment: auth.Live}
		k.Mint(time.Now())
		return k, s.CreateKey(t.Context(), k)
	}
	key, err := newKey()
	testrig.Must(t, err)

	free.Store(1 << 20)
	_, err = claim("new")
	testrig.Fails(t, err, "nearly full")
	testrig.Fails(t, s.Health(t.Context()).Err, "nearly full")
	_, err = hold(2)
	testrig.Fails(t, err, "nearly full")
	_, err = newKey()
	testrig.Fails(t, err, "nearly full")
	testrig.Must(t, s.Charge(t.Context(), ledger.Charge{Hold: held, Cost: 1}))
	_, err = s.UpdateKey(t.Context(), key.ID, func(k *auth.Key) error { k.RevokedAt = time.Now(); return nil })
	testrig.Must(t, err)
	testrig.Must(t, s.Settle(t.Context(), running, idempotency.Settlement{
		Response: &idempotency.Response{Status: 200},
	}))
	free.Store(1 << 30)
	_, err = claim("new")
	testrig.Must(t, err)
}

func FuzzDecodeRecord(f *testing.F) {
	op := idempotency.Operation{Key: "k", Method: "POST"}
	resp := idempotency.Response{
		Status: 200, Body: []byte("body"), Header: []idempotency.Field{{Name: "A", Values: []string{"b"}}},
	}
	whole := record{
		state: idempotency.Done, token: idempotency.Token{1}, leaseEnds: 1, expires: 2,
		operation: op.Encode(), response: resp.Encode(),
	}.encode()
	for n := range len(whole) + 1 {
		f.Add(whole[:n])
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		r, err := decodeRecord(stored)
		if err != nil {
			return
		}
		testrig.Equal(t, "encoded again", string(r.encode()), string(stored))
		rec, err := r.export(idempotency.ID{}, 0)
		if err != nil || rec.State != idempotency.Done {
			return
		}
		if len(stored) < len(whole) && bytes.HasPrefix(whole, stored) {
			t.Fatal("a record that was cut short passed for whole")
		}
		// Whatever decodes can be replayed.
		_ = rec.Response.Replay(httptest.NewRecorder(), httptest.NewRequest("POST", "/", nil))
	})
}

func TestUsageOfKeysExpires(t *testing.T) {
	t.Parallel()
	s, err := Open(t.TempDir(), new(outbox.Router), zap.NewNop())
	testrig.Must(t, err)
	defer s.Close()
	counts := map[ledger.KeyCount]int64{
		{Day: 20300101, Kind: ledger.Spent, Key: "k"}: 1, {Day: 20300102, Kind: ledger.Spent, Key: "k"}: 2,
	}
	testrig.Must(t, s.RestoreKeyUsage(t.Context(), []*backup.KeyUsage{
		{Account: "a", Counts: counts}, {Account: "b", Counts: counts},
	}))
	s.expireCounts(t.Context(), ledger.Period(20300102).Start().Add(ledger.KeepKeyUsageFor))
	for _, account := range []string{"a", "b"} {
		left, err := s.KeyUsage(t.Context(), account, []ledger.Period{203001})
		testrig.Must(t, err)
		testrig.Equal(t, "what is left", fmt.Sprint(left), "map[{20300102 117 k}:2]")
	}
}
