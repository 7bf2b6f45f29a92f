package embedded

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

var (
	damageSeed   = flag.Uint64("damage-seed", 1, "the seed of the sweeps of damage")
	damageRounds = flag.Int("damage-rounds", 1, "how many times over they flip bits")
)

var (
	pageSize     = os.Getpagesize()
	sweptBuckets = []bucket{"small", "many", "large", "outer/small", "outer/many"}
)

// randomChanges writes and deletes about n records, which make pages of every kind.
func randomChanges(rng *rand.Rand, n int) changes {
	c := make(changes)
	for range n {
		in := sweptBuckets[rng.IntN(len(sweptBuckets))]
		keys, size := 500, 300
		switch in {
		case "small", "outer/small":
			keys, size = 4, 30
		case "large":
			keys, size = 4, 3*pageSize
		}
		value := bytes.Repeat([]byte{byte(rng.Uint32())}, rng.IntN(size))
		if rng.IntN(4) == 0 {
			value = nil
		}
		c.set(in, fmt.Sprint("key ", rng.IntN(keys)), value)
		c.set(in, sequenceKey, native.AppendUint64(nil, rng.Uint64()))
	}
	return c
}

// recordsOf finds each record twice, since a scan and a lookup take different ways through the pages.
func recordsOf(t *testing.T, d *database) map[string]string {
	t.Helper()
	records := make(map[string]string)
	testrig.Must(t, d.read(func(v *view) error {
		for _, in := range sweptBuckets {
			records[string(in)] = fmt.Sprint(v.sequence(in))
			for key, value := range v.from(in, "") {
				records[string(in)+" "+string(key)] = string(value) + string(v.get(in, key))
			}
		}
		return nil
	}))
	return records
}

// damageSweep has a store as a kill left it, and after a clean stop, with the same records in both.
type damageSweep struct {
	*rand.Rand
	killed, stopped crash
	records         map[string]string
	refused, opened int
}

func newDamageSweep(t *testing.T) *damageSweep {
	t.Helper()
	s, dir := &damageSweep{Rand: rand.New(rand.NewPCG(*damageSeed, 0))}, t.TempDir()
	d := openDatabase(t, dir)
	for range 3 {
		commit(t, d, randomChanges(s.Rand, 150))
		checkpoint(t, d)
	}
	var ends []int
	for range 21 {
		commit(t, d, randomChanges(s.Rand, 2))
		ends = append(ends, logHeadSize+d.log.size)
	}
	s.killed, s.records = kill(t, d), recordsOf(t, d)
	s.killed.ends = ends
	testrig.Must(t, stop(d))
	s.stopped = filesIn(t, dir)
	t.Cleanup(func() { t.Logf("%d were refused, and %d opened whole", s.refused, s.opened) })
	return s
}

// try checks that a store is refused by the name of the damaged file and left as it is, or else has
// every record and can be written to. It reports which.
func (s *damageSweep) try(t *testing.T, c crash, name, damage string) (refused bool) {
	t.Helper()
	dir := c.write(t)
	defer os.RemoveAll(dir)
	st, err := Open(dir, new(outbox.Router), zap.NewNop())
	if err != nil {
		s.refused++
		if !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), "was left as it is") {
			t.Errorf("%s, %s: the error is %v", name, damage, err)
		}
		if !reflect.DeepEqual(filesIn(t, dir), crash{file: c.file, log: c.log}) {
			t.Errorf("%s, %s: the files were changed", name, damage)
		}
		return true
	}
	s.opened++
	if !maps.Equal(recordsOf(t, &st.db), s.records) {
		t.Errorf("%s, %s: it opened without all its records, and warned of %q", name, damage, st.warnings)
	}
	testrig.Must(t, st.writer.do(t.Context(), func(b *batch) error {
		for in, values := range randomChanges(rand.New(rand.NewPCG(1, 1)), 100) {
			for key, value := range values {
				b.set(in, []byte(key), value)
			}
		}
		return nil
	}))
	testrig.Must(t, st.Close())
	if _, err := inspect(filepath.Join(dir, FileName)); err != nil {
		t.Errorf("%s, %s: after more writes, %v", name, damage, err)
	}
	return false
}

// flip returns a copy of content with one of the bits between two offsets flipped.
func (s *damageSweep) flip(content []byte, from, to int) (flipped []byte, damage string) {
	at, bit := from+s.IntN(to-from), s.IntN(8)
	flipped = bytes.Clone(content)
	flipped[at] ^= 1 << bit
	return flipped, fmt.Sprintf("bit %d of byte %d", bit, at)
}

// usedSize leaves out the room that a file has grown by and not used.
func usedSize(file []byte) int {
	first, _ := decodeMetaPage(file)
	second, _ := decodeMetaPage(file[pageSize:])
	return int(max(first.pages, second.pages)) * pageSize
}

func TestFlippedBitInAnyPageIsRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	s := newDamageSweep(t)
	// Its number and kind, its count of entries, its length, its first entries, and anywhere.
	parts := [][2]int{{0, 10}, {10, 12}, {12, 16}, {16, 80}, {0, pageSize}}
	for range *damageRounds {
		for page := 0; page < usedSize(s.stopped.file); page += pageSize {
			for _, part := range parts {
				stores := []crash{s.killed, s.stopped}
				if page >= metaPages*pageSize {
					stores = stores[s.IntN(2):][:1]
				}
				for _, c := range stores {
					flipped, damage := s.flip(c.file, page+part[0], page+part[1])
					s.try(t, crash{file: flipped, log: c.log}, FileName, damage)
				}
			}
		}
	}
}

func TestFlippedBitInAnyCommitIsRefused(t *testing.T) {
	t.Parallel()
	s := newDamageSweep(t)
	try := func(from, to int) bool {
		flipped, damage := s.flip(s.killed.log, from, to)
		return s.try(t, crash{file: s.killed.file, log: flipped}, LogName, damage)
	}
	for range *damageRounds {
		for at := range logHeadSize {
			try(at, at+1)
		}
		start := logHeadSize
		for _, end := range s.killed.ends {
			length, body := start+len(generation{}), start+commitHeader
			for _, part := range [][2]int{{start, length}, {length, body}, {body, end}} {
				testrig.Equal(t, fmt.Sprint("a flip in ", part, " is refused"), try(part[0], part[1]), true)
			}
			start = end
		}
	}
}

func TestFileThatIsCutIsRefusedUnlessAllIsThere(t *testing.T) {
	t.Parallel()
	s := newDamageSweep(t)
	for _, c := range []crash{s.killed, s.stopped} {
		for page := 0; page <= usedSize(c.file); page += pageSize {
			size := min(page+s.IntN(2)*s.IntN(pageSize), len(c.file))
			refused := s.try(t, crash{file: c.file[:size], log: c.log}, FileName, fmt.Sprint("cut at ", size))
			testrig.Equal(t, fmt.Sprint("a cut at ", size, " is refused"), refused, size < usedSize(c.file))
		}
	}
	sizes := []int{0, 1, logHeadSize - 1, logHeadSize}
	for _, end := range s.killed.ends {
		sizes = append(sizes, end, end-1, s.IntN(end))
	}
	for _, size := range sizes {
		refused := s.try(t, crash{file: s.killed.file, log: s.killed.log[:size]}, LogName, fmt.Sprint("cut at ", size))
		testrig.Equal(t, fmt.Sprint("a cut at ", size, " is refused"), refused, size < s.killed.ends[20])
	}
}

func TestCopyTakenAcrossCheckpointsIsRefusedOrWhole(t *testing.T) {
	t.Parallel()
	s := newDamageSweep(t)
	d := openDatabase(t, s.stopped.write(t))
	moments := []crash{kill(t, d)}
	for range 4 {
		commit(t, d, randomChanges(s.Rand, 20))
		checkpoint(t, d)
		moments = append(moments, kill(t, d))
	}
	// The copy has the log and the first pages from one moment, and the other pages from a later one.
	first := moments[0]
	for _, later := range moments[1:] {
		for page := pageSize; page < usedSize(first.file); page += 3 * pageSize {
			mixed := slices.Concat(first.file[:page], later.file[page:])
			s.try(t, crash{file: mixed, log: first.log}, FileName, fmt.Sprint("later from ", page))
		}
	}
}

// Whatever shapes bbolt gives its pages, the check must pass them.
func TestSoundFileAlwaysMatchesItsSeal(t *testing.T) {
	t.Parallel()
	d, rng := openDatabase(t, t.TempDir()), rand.New(rand.NewPCG(*damageSeed, 1))
	for range 60 * *damageRounds {
		c := randomChanges(rng, rng.IntN(300))
		// Long keys make a deep tree, and runs of deletions empty whole branches of it.
		first, value := rng.IntN(600), [][]byte{nil, {}}[rng.IntN(2)]
		for i := range rng.IntN(600) {
			c.set("deep", fmt.Sprintf("%0400d", first+i), value)
		}
		_, err := d.checkpoint(c, nil)
		testrig.Must(t, err)
		file := kill(t, d).file
		found, err := inspectPages(bytes.NewReader(file), int64(len(file)), pageSize)
		testrig.Must(t, err)
		testrig.Equal(t, "the inspection", found, inspection{tx: d.seal.tx, digest: d.seal.digest})
	}
}
