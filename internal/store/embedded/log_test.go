package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// crash is a store's two files, as a process that is killed leaves them.
type crash struct {
	file, log []byte
	// ends holds where each commit ends in the log.
	ends []int
}

func openDatabase(t *testing.T, dir string) *database {
	t.Helper()
	file, err := openFile(filepath.Join(dir, FileName))
	testrig.Must(t, err)
	d := &database{file: file}
	testrig.Must(t, errors.Join(d.recover(), d.log.open()))
	_, err = d.checkpoint(nil, nil)
	testrig.Must(t, err)
	t.Cleanup(func() { _ = d.close(nil) })
	return d
}

// crashAfter gives an account one credit more in each of n commits, which only the log has.
func crashAfter(t *testing.T, n int64) (c crash) {
	t.Helper()
	dir := t.TempDir()
	d := openDatabase(t, dir)
	for credits := range n {
		b := batch{view: view{layers: [2]changes{{}}}}
		b.save(ledgerBucket, []byte("acme"), billing.Balance{Credits: credits + 1})
		_, logErr, err := d.commit(b.layers[0], b.bytes)
		testrig.Must(t, errors.Join(logErr, err))
		c.ends = append(c.ends, d.log.size)
	}
	var fileErr, logErr error
	c.file, fileErr = os.ReadFile(filepath.Join(dir, FileName))
	c.log, logErr = os.ReadFile(filepath.Join(dir, LogName))
	testrig.Must(t, errors.Join(fileErr, logErr))
	return c
}

func (c crash) write(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	testrig.Must(t, os.WriteFile(filepath.Join(dir, FileName), c.file, 0o600))
	if c.log != nil {
		testrig.Must(t, os.WriteFile(filepath.Join(dir, LogName), c.log, 0o600))
	}
	return dir
}

// creditsIn opens a store and stops it, and returns the warnings too.
func creditsIn(t *testing.T, dir string) (credits int64, warnings string) {
	t.Helper()
	s := open(t, dir)
	warnings = strings.Join(s.Health(t.Context()).Warnings, "")
	balance, _, err := s.Usage(t.Context(), "acme", nil)
	testrig.Must(t, errors.Join(err, s.Close()))
	return balance.Credits, warnings
}

func TestEveryWholeCommitOfATornLogIsRecovered(t *testing.T) {
	t.Parallel()
	c := crashAfter(t, 3)
	for size := range len(c.log) + 1 {
		whole, _ := slices.BinarySearch(c.ends, size+1)
		credits, warnings := creditsIn(t, crash{file: c.file, log: append(c.log[:size:size], "an older generation"...)}.write(t))
		testrig.Equal(t, fmt.Sprint("credits and warnings, with a log of ", size, " bytes"), fmt.Sprint(credits, warnings), fmt.Sprint(whole))
	}
}

func TestCleanStopLeavesTheFileWhole(t *testing.T) {
	t.Parallel()
	dir := crashAfter(t, 3).write(t)
	creditsIn(t, dir)
	_, err := os.Stat(filepath.Join(dir, LogName))
	testrig.Equal(t, "the log is gone", errors.Is(err, os.ErrNotExist), true)
	credits, warnings := creditsIn(t, dir)
	testrig.Equal(t, "credits and warnings", fmt.Sprint(credits, warnings), "3")
}

func TestLogThatIsDamagedBeforeItsEndIsRefused(t *testing.T) {
	t.Parallel()
	c := crashAfter(t, 3)
	for _, at := range []int{0, 9, 13, c.ends[1] - 1} {
		damaged := crash{file: c.file, log: bytes.Clone(c.log)}
		damaged.log[at] ^= 1
		wantRefusedUntouched(t, damaged.write(t), LogName, "is damaged")
	}
}

func TestLogIsAppliedOnlyToItsOwnFile(t *testing.T) {
	t.Parallel()
	c := crashAfter(t, 3)
	credits, _ := creditsIn(t, crash{file: crashAfter(t, 1).file, log: c.log}.write(t))
	testrig.Equal(t, "credits, with another store's log", credits, 0)

	_, warnings := creditsIn(t, crash{file: c.file}.write(t))
	testrig.Contains(t, warnings, "tollgate.log was missing")
}

func TestFileThatNeedsItsLogHasAFormatThatTheFirstReleaseRefuses(t *testing.T) {
	t.Parallel()
	dir := crashAfter(t, 1).write(t)
	for _, want := range []string{"1+log", "1"} {
		file, err := bolt.Open(filepath.Join(dir, FileName), 0o600, nil)
		testrig.Must(t, err)
		testrig.Must(t, errors.Join(file.View(func(tx *bolt.Tx) error {
			testrig.Equal(t, "the format", string(tx.Bucket([]byte("meta")).Get([]byte("format"))), want)
			return nil
		}), file.Close()))
		creditsIn(t, dir)
	}
}

func TestExpiryMakesRoomInAFileThatCannotGrow(t *testing.T) {
	t.Parallel()
	d := openDatabase(t, t.TempDir())
	records := func(from, to int, value []byte) changes {
		c := make(changes)
		for i := from; i < to; i++ {
			c.set(doneBucket, fmt.Sprint(1000+i), value)
		}
		return c
	}
	_, err := d.checkpoint(records(0, 100, make([]byte, 50_000)), nil)
	testrig.Must(t, err)
	info, err := os.Stat(d.file.Path())
	testrig.Must(t, err)
	d.file.MaxSize = int(info.Size())

	_, logErr, err := d.commit(records(100, 135, make([]byte, 50_000)), 0)
	testrig.Must(t, errors.Join(logErr, err))
	_, err = d.checkpoint(nil, nil)
	testrig.Fails(t, err)
	_, err = d.checkpoint(records(0, 100, nil), nil)
	testrig.Must(t, err)
}

func TestViewAgreesWithAMap(t *testing.T) {
	t.Parallel()
	const in bucket = "outer/inner"
	d, rng, model := openDatabase(t, t.TempDir()), rand.New(rand.NewPCG(3, 4)), make(map[string]string)
	check := func(v *view) error {
		first := fmt.Sprint(rng.IntN(10))
		var got, want []string
		for key, value := range v.from(in, first) {
			got = append(got, fmt.Sprintf("%s=%s=%s", key, value, v.get(in, key)))
		}
		for _, key := range slices.Sorted(maps.Keys(model)) {
			if key >= first {
				want = append(want, fmt.Sprintf("%s=%s=%[2]s", key, model[key]))
			}
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("the records are %v, want %v", got, want)
		}
		return nil
	}
	for step := range 300 {
		b := batch{}
		testrig.Must(t, d.read(func(v *view) error {
			b.view = *v
			b.layers[0] = make(changes)
			testrig.Equal(t, "the next key", b.nextKey(in)[7], byte(step+1))
			for range 4 {
				key, value := fmt.Sprint(rng.IntN(40)), fmt.Sprint(step)[:rng.IntN(2)]
				if b.put(in, []byte(key), []byte(value)); rng.IntN(3) > 0 {
					model[key] = value
				} else {
					b.delete(in, []byte(key))
					delete(model, key)
				}
			}
			return check(&b.view)
		}))
		_, logErr, err := d.commit(b.layers[0], b.bytes+maxLogSize*(rng.IntN(10)/9))
		testrig.Must(t, errors.Join(logErr, err, d.read(check), d.snapshot(check)))
	}
}

func TestFailedCommitLeavesTheLedgerAsItWas(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir())
	defer s.Close()
	_, err := s.Grant(t.Context(), billing.Grant{Account: "acme", ID: "1", Amount: 10})
	testrig.Must(t, err)
	h := &billing.Hold{Account: "acme", Cost: 5, Terms: billing.Terms{Quota: billing.Quota{Amount: 2, Per: "day"}}, Day: 20300101, Lease: time.Hour}
	_, _, err = s.Hold(t.Context(), h)
	testrig.Must(t, err)
	usage := func() string {
		balance, tallies, err := s.Usage(t.Context(), "acme", []billing.Period{h.Day})
		testrig.Must(t, err)
		return fmt.Sprint(balance, tallies)
	}
	held := usage()

	testrig.Fails(t, s.writer.do(t.Context(), func(b *batch) error {
		s.charge(b, billing.Charge{Hold: h, Cost: 7})
		b.put(grantBucket, make([]byte, bolt.MaxKeySize+1), nil)
		return nil
	}), "cannot have a key")
	testrig.Equal(t, "usage", usage(), held)
	testrig.Must(t, s.Keep(t.Context(), billing.Charge{Hold: h, Cost: 7}))
	for range 2 { // before the book is dropped, and after
		testrig.Equal(t, "usage", usage(), "{5 0} [{{2 5 0} 0 2 0}]")
		s.books.sweep(0)
		s.books.sweep(0)
		testrig.Equal(t, "books", len(s.books.of), 0)
	}
}

func FuzzDecodeChanges(f *testing.F) {
	f.Add(changes{"a": {"k": []byte("v"), "gone": nil, "": {}}, "b/c": {"k": {1}}}.appendTo(nil))
	f.Fuzz(func(t *testing.T, logged []byte) {
		first, again := make(changes), make(changes)
		if first.decode(logged) == nil {
			testrig.Must(t, again.decode(first.appendTo(nil)))
			testrig.Equal(t, "decoded again", fmt.Sprintf("%#v", again), fmt.Sprintf("%#v", first))
		}
	})
}
