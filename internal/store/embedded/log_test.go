package embedded

import (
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

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// crash is a store's two files, as a process that is killed leaves them. A file that is missing is nil.
type crash struct {
	file, log []byte
	// ends holds where each commit ends in the log.
	ends []int
}

func openDatabase(t *testing.T, dir string) *database {
	t.Helper()
	file, found, err := openFile(filepath.Join(dir, FileName))
	testrig.Must(t, err)
	d := &database{file: file}
	_, err = d.recover(found)
	testrig.Must(t, err)
	testrig.Must(t, d.begin())
	t.Cleanup(func() { _ = stop(d) })
	return d
}

func stop(d *database) error { return d.close(func(*update) error { return nil }) }

func filesIn(t *testing.T, dir string) crash {
	t.Helper()
	read := func(name string) []byte {
		content, err := os.ReadFile(filepath.Join(dir, name))
		if !errors.Is(err, os.ErrNotExist) {
			testrig.Must(t, err)
		}
		return content
	}
	return crash{file: read(FileName), log: read(LogName)}
}

// kill returns what a kill at this moment would leave.
func kill(t *testing.T, d *database) crash {
	t.Helper()
	return filesIn(t, filepath.Dir(d.file.Path()))
}

func commit(t *testing.T, d *database, c changes) {
	t.Helper()
	_, logErr, err := d.commit(c, 1)
	testrig.Must(t, errors.Join(logErr, err))
}

func checkpoint(t *testing.T, d *database) {
	t.Helper()
	_, err := d.checkpoint(nil, nil)
	testrig.Must(t, err)
}

func withCredits(credits int64) changes {
	b := batch{view: view{layers: [2]changes{{}}}}
	b.save(ledgerBucket, []byte("acme"), ledger.Balance{Credits: credits})
	return b.layers[0]
}

// crashAfter gives an account one credit more in each of n commits, which only the log has.
func crashAfter(t *testing.T, n int64) crash {
	t.Helper()
	d := openDatabase(t, t.TempDir())
	var ends []int
	for credits := range n {
		commit(t, d, withCredits(credits+1))
		ends = append(ends, logHeadSize+d.log.size)
	}
	c := kill(t, d)
	c.ends = ends
	return c
}

func (c crash) write(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, content := range map[string][]byte{FileName: c.file, LogName: c.log} {
		if content != nil {
			testrig.Must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		}
	}
	return dir
}

// creditsIn opens a store and stops it, and returns the warnings too.
func creditsIn(t *testing.T, dir string) (credits int64, warnings string) {
	t.Helper()
	s := open(t, dir)
	warnings = strings.Join(s.Health(t.Context()).Warnings, "")
	balance, _, err := storetest.Usage(t.Context(), s, "acme", nil)
	testrig.Must(t, errors.Join(err, s.Close()))
	return balance.Credits, warnings
}

func TestCommitThatAPowerCutToreIsDroppedWithAWarning(t *testing.T) {
	t.Parallel()
	d := openDatabase(t, t.TempDir())
	commit(t, d, withCredits(1))
	before := kill(t, d)
	commit(t, d, withCredits(2))
	last := kill(t, d).log[len(before.log):]
	for size := range len(last) + 1 {
		torn := crash{file: before.file, log: slices.Concat(before.log, last[:size], []byte("an older generation"))}
		credits, warnings := creditsIn(t, torn.write(t))
		testrig.Equal(t, fmt.Sprint("credits, with ", size, " bytes"), credits, int64(1+size/len(last)))
		if size >= len(generation{}) {
			testrig.Equal(t, "a warning", strings.Contains(warnings, "may be lost: "+LogName), size < len(last))
		}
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
				b.put(in, []byte(key), []byte(value))
				if rng.IntN(3) > 0 {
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
	_, err := s.Grant(t.Context(), ledger.Grant{Account: "acme", ID: "1", Amount: 10})
	testrig.Must(t, err)
	h := &ledger.Hold{
		Account: "acme", Cost: 5, Terms: ledger.Terms{Quota: ledger.Quota{Amount: 2, Per: "day"}}, Day: 20300101,
		Lease: time.Hour,
	}
	_, _, err = s.hold(t.Context(), h)
	testrig.Must(t, err)
	usage := func() string {
		balance, tallies, err := storetest.Usage(t.Context(), s, "acme", []ledger.Period{h.Day})
		testrig.Must(t, err)
		return fmt.Sprint(balance, tallies)
	}
	held := usage()

	testrig.Fails(t, s.writer.do(t.Context(), func(b *batch) error {
		s.charge(b, ledger.Charge{Hold: h, Cost: 7})
		b.put(grantBucket, make([]byte, bolt.MaxKeySize+1), nil)
		return nil
	}), "cannot have a key")
	testrig.Equal(t, "usage", usage(), held)
	testrig.Must(t, s.Charge(t.Context(), ledger.Charge{Hold: h, Cost: 7}))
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
