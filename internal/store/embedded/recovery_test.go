package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// history is one store at several moments. Each has as many credits as it has had commits.
type history struct {
	stopped1, killed2, killed3, killed4, stopped4 crash
}

func newHistory(t *testing.T) (h history) {
	t.Helper()
	dir := t.TempDir()
	d := openDatabase(t, dir)
	commit(t, d, withCredits(1))
	testrig.Must(t, stop(d))
	h.stopped1 = filesIn(t, dir)
	d = openDatabase(t, dir)
	for i, killed := range []*crash{&h.killed2, &h.killed3, &h.killed4} {
		checkpoint(t, d)
		commit(t, d, withCredits(int64(2+i)))
		*killed = kill(t, d)
	}
	testrig.Must(t, stop(d))
	h.stopped4 = filesIn(t, dir)
	return h
}

// flipNewerMeta returns a copy of a file, which bbolt reads as it was before its last transaction.
func flipNewerMeta(file []byte) []byte {
	first, _ := decodeMetaPage(file)
	second, _ := decodeMetaPage(file[pageSize:])
	newer := int(max(first.tx, second.tx) % metaPages)
	return flipAt(file, newer*pageSize+40)
}

func flipAt(content []byte, at int) []byte {
	flipped := bytes.Clone(content)
	flipped[at] ^= 1
	return flipped
}

func flipIn(content []byte, text string) []byte {
	return bytes.ReplaceAll(content, []byte(text), flipAt([]byte(text), 0))
}

func TestLossIsRefusedUntilTheOperatorAcceptsIt(t *testing.T) {
	t.Parallel()
	h, other := newHistory(t), crashAfter(t, 9)
	for name, tc := range map[string]struct {
		file, log []byte
		cause     string
		left      int64
	}{
		"no log":                 {h.killed3.file, nil, "tollgate.log is missing", 2},
		"empty log":              {h.killed3.file, []byte{}, "tollgate.log is empty", 2},
		"zeroed log":             {h.killed3.file, make([]byte, 4096), "tollgate.log has no head", 2},
		"cut log":                {other.file, other.log[:other.ends[4]], "tollgate.log is cut short", 5},
		"damaged commit":         {other.file, flipAt(other.log, other.ends[4]-1), "fails its checksum", 4},
		"older log":              {h.killed3.file, h.killed2.log, "tollgate.log does not follow", 2},
		"much older log":         {h.killed4.file, h.killed2.log, "tollgate.log does not follow", 3},
		"older file":             {h.killed3.file, h.killed4.log, "tollgate.db is older", 2},
		"backup beside a log":    {h.stopped1.file, h.killed4.log, "tollgate.db is older", 1},
		"another's log":          {h.killed3.file, other.log, "another store", 2},
		"stopped, another's log": {h.stopped4.file, other.log, "another store", 4},
		"newer meta":             {flipNewerMeta(h.killed4.file), h.killed4.log, "has a meta page", 2},
		"stopped, newer meta":    {flipNewerMeta(h.stopped4.file), nil, "has a meta page", 3},
		"changed record":         {flipIn(h.stopped4.file, "acme"), nil, "do not match its checksum", 0},
		"changed format":         {flipIn(h.killed4.file, formatWithLog), h.killed4.log, "do not match", 4},
		"lost seal":              {flipIn(h.stopped4.file, sealKey), nil, "has lost its format or its checksum", 4},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := crash{file: tc.file, log: tc.log}.write(t)
			accept := filepath.Join(dir, AcceptLossName)
			wantRefusedUntouched(t, dir, tc.cause, "restore a backup", accept)

			testrig.Must(t, os.WriteFile(accept, nil, 0o600))
			credits, warnings := creditsIn(t, dir)
			testrig.Equal(t, "credits", credits, tc.left)
			testrig.Contains(t, warnings, "has lost data", tc.cause)
			testrig.Equal(t, "it holds for another start", exists(accept), false)
			wantWhole(t, dir, tc.left)
		})
	}
}

func wantWhole(t *testing.T, dir string, want int64) {
	t.Helper()
	credits, warnings := creditsIn(t, dir)
	testrig.Equal(t, "credits and warnings", fmt.Sprint(credits, warnings), fmt.Sprint(want))
}

func TestLogWithoutItsFileIsRefused(t *testing.T) {
	t.Parallel()
	dir := crash{log: crashAfter(t, 1).log}.write(t)
	wantRefusedUntouched(t, dir, "it is missing", filepath.Join(dir, LogName))
}

func TestCrashAtEachStepOfACheckpointLosesNothing(t *testing.T) {
	t.Parallel()
	d := openDatabase(t, t.TempDir())
	commit(t, d, withCredits(1))
	before := kill(t, d)
	checkpoint(t, d)
	after := kill(t, d)
	head, _ := decodeLogHead(before.log)
	head.next = d.base
	announced := head.appendTo(nil)
	commit(t, d, withCredits(2))
	next := kill(t, d)
	withHead := func(head, log []byte) []byte { return slices.Concat(head, log[len(head):]) }
	announcedLog := withHead(announced, before.log)

	for name, tc := range map[string]struct {
		file, log []byte
		credits   int64
		doubt     string
	}{
		"torn announcement":          {before.file, withHead(announced[:20], before.log), 1, LogName},
		"announced":                  {before.file, announcedLog, 1, ""},
		"torn meta page":             {flipNewerMeta(after.file), announcedLog, 1, FileName},
		"file written":               {after.file, announcedLog, 1, ""},
		"torn new head":              {after.file, withHead(after.log[:20], announcedLog), 1, LogName},
		"new head":                   {after.file, after.log, 1, ""},
		"a commit before its head":   {after.file, withHead(announced, next.log), 2, ""},
		"a commit, not acknowledged": {after.file, withHead(after.log[:logHeadSize], next.log), 2, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			credits, warnings := creditsIn(t, crash{file: tc.file, log: tc.log}.write(t))
			testrig.Equal(t, "credits", credits, tc.credits)
			testrig.Equal(t, "it warns", warnings != "", tc.doubt != "")
			testrig.Contains(t, warnings, tc.doubt)
		})
	}
}

func TestCrashWhileStartingOrStoppingLosesNothing(t *testing.T) {
	t.Parallel()
	h := newHistory(t)
	wantWhole(t, crash{file: h.stopped4.file, log: h.killed4.log}.write(t), 4)
	wantWhole(t, crash{file: h.stopped4.file, log: []byte{}}.write(t), 4)

	dir := t.TempDir()
	testrig.Must(t, createFile(filepath.Join(dir, FileName)))
	wantWhole(t, dir, 0)
	entries, err := os.ReadDir(dir)
	testrig.Must(t, err)
	testrig.Equal(t, "files", len(entries), 1)
}

func TestStoreGoesOnWhileItsLogCannotBeWritten(t *testing.T) {
	t.Parallel()
	d := openDatabase(t, t.TempDir())
	commit(t, d, withCredits(1))
	testrig.Must(t, d.log.file.Close())
	for _, credits := range []int64{2, 3} {
		_, logErr, err := d.commit(withCredits(credits), 1)
		testrig.Must(t, err)
		testrig.Fails(t, logErr, LogName)
		wantWhole(t, kill(t, d).write(t), credits)
	}
	d.log.file = nil
	commit(t, d, withCredits(4))
	commit(t, d, withCredits(5))
	wantWhole(t, kill(t, d).write(t), 5)
	wantRefusedUntouched(t, crash{file: kill(t, d).file}.write(t), "tollgate.log is missing")
}

// runEarlierRelease writes to a store as the releases with no seal do: 7 credits to the file, and if
// it is killed, 8 and then 9 to a log with no head.
func runEarlierRelease(t *testing.T, dir string, killed bool) crash {
	t.Helper()
	g, c := generation{1, 2, 3, 4, 5, 6, 7, 8}, withCredits(7)
	c[metaBucket] = map[string][]byte{formatKey: []byte(formatWhole), logKey: nil}
	if killed {
		c[metaBucket] = map[string][]byte{formatKey: []byte(formatWithLog), logKey: g[:]}
	}
	file, err := bolt.Open(filepath.Join(dir, FileName), 0o600, &bolt.Options{NoFreelistSync: true})
	testrig.Must(t, err)
	err = file.Update(func(tx *bolt.Tx) error { return (&update{tx: tx}).apply(c) })
	testrig.Must(t, errors.Join(err, file.Close()))
	left := crash{file: filesIn(t, dir).file}
	if killed {
		left.log = appendCommit(appendCommit(nil, g, withCredits(8).appendTo), g, withCredits(9).appendTo)
	}
	return left
}

func TestStoreThatAnEarlierReleaseWroteLastOpensWholeAndIsSealed(t *testing.T) {
	t.Parallel()
	h := newHistory(t)
	for _, before := range []crash{{}, h.stopped4, h.killed4} {
		for killed, credits := range map[bool]int64{false: 7, true: 9} {
			dir := runEarlierRelease(t, before.write(t), killed).write(t)
			wantWhole(t, dir, credits)
			wantRefusedUntouched(t, crash{file: flipIn(filesIn(t, dir).file, "acme")}.write(t), "checksum")
		}
	}
	// It was killed before its first commit, so the log is still this release's.
	wantWhole(t, crash{file: runEarlierRelease(t, h.killed4.write(t), true).file, log: h.killed4.log}.write(t), 7)
}

func TestDamageToAnEarlierReleasesStoreIsRefusedOrWarnedOf(t *testing.T) {
	t.Parallel()
	c, stopped := runEarlierRelease(t, t.TempDir(), true), runEarlierRelease(t, t.TempDir(), false)
	wantRefusedUntouched(t, crash{file: c.file}.write(t), "tollgate.log is missing")
	wantRefusedUntouched(t, crash{file: c.file, log: flipAt(c.log, 20)}.write(t), "fails its checksum")
	wantRefusedUntouched(t, crash{file: c.file, log: crashAfter(t, 1).log}.write(t), "another store")
	for _, doubtful := range []crash{
		{file: c.file, log: []byte{}},
		{file: c.file, log: c.log[:len(c.log)-1]},
		{file: c.file, log: flipAt(c.log, len(c.log)/2)},
		{file: flipNewerMeta(stopped.file)},
		{file: stopped.file, log: c.log},
	} {
		_, warnings := creditsIn(t, doubtful.write(t))
		testrig.Contains(t, warnings, "may be lost")
	}
}

func TestEarlierReleaseReadsTheLogsHeadAsACommitOfNothing(t *testing.T) {
	t.Parallel()
	log, c := crashAfter(t, 1).log, make(changes)
	head := commitAt(log, generation(log))
	testrig.Must(t, c.decode(head))
	testrig.Equal(t, "its size and its changes", fmt.Sprint(commitHeader+len(head), len(c)), fmt.Sprint(logHeadSize, 0))
}

func TestStoreThatBboltHasCompactedOpensWhole(t *testing.T) {
	t.Parallel()
	from, err := bolt.Open(filepath.Join(newHistory(t).stopped4.write(t), FileName), 0o600, nil)
	testrig.Must(t, err)
	dir := t.TempDir()
	to, err := bolt.Open(filepath.Join(dir, FileName), 0o600, nil)
	testrig.Must(t, err)
	testrig.Must(t, errors.Join(bolt.Compact(to, from, 0), to.Close(), from.Close()))
	wantWhole(t, dir, 4)
}
