package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// storeDir is the content of an embedded store's directory, by name.
type storeDir map[string][]byte

func readStoreDir(t *testing.T, dir string) storeDir {
	t.Helper()
	entries, err := os.ReadDir(dir)
	rig.Must(t, err)
	files := make(storeDir)
	for _, entry := range entries {
		files[entry.Name()] = readFile(t, filepath.Join(dir, entry.Name()))
	}
	return files
}

// with returns a copy in which one file has other content, or with nil, is missing.
func (files storeDir) with(name string, content []byte) storeDir {
	changed := maps.Clone(files)
	changed[name] = content
	if content == nil {
		delete(changed, name)
	}
	return changed
}

// giveTo has a Caddy's next start use a new directory with these files.
func (files storeDir) giveTo(t *testing.T, c *rig.Caddy) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, content := range files {
		rig.Must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	c.Config.Store = "store embedded " + dir
	return dir
}

// withBitsFlipped returns a copy of content in which the lowest bit at each offset is flipped.
func withBitsFlipped(content []byte, offsets ...int) []byte {
	flipped := bytes.Clone(content)
	for _, at := range offsets {
		flipped[at] ^= 1
	}
	return flipped
}

// newerMetaPage returns the offset of whichever of bbolt's first two pages has the later transaction.
func newerMetaPage(file []byte) int {
	const transaction = 64
	second := os.Getpagesize()
	if binary.NativeEndian.Uint64(file[second+transaction:]) > binary.NativeEndian.Uint64(file[transaction:]) {
		return second
	}
	return 0
}

func TestDamageAfterAKillIsNeverSilent(t *testing.T) {
	t.Parallel()
	awayFromMidnight()
	const db, log = embedded.FileName, embedded.LogName
	dir := t.TempDir()
	c := startMetered(t, "store embedded "+dir, "", "api_auth; api_idempotency; api_meter; PROXY")
	grant(c, 100)
	revoked := c.CreateKey(`{"account": "acme"}`)
	c.Stop()
	earlier := readStoreDir(t, dir)

	// The kill must find the last commits in the log alone. Once a second a checkpoint can come first.
	charge := func(i int) *rig.Response { return c.Do(keyed(fmt.Sprint("/charges/", i), "{}")) }
	var killed storeDir
	rig.Eventually(t, "the file lacks the revocation", func() bool {
		dir = earlier.giveTo(t, c)
		c.Start()
		for i := range 20 {
			charge(i).WantFresh(200)
		}
		c.Admin("DELETE", "keys/"+revoked.ID, "").Want(200)
		c.Kill()
		killed = readStoreDir(t, dir)
		return !bytes.Contains(killed[db], []byte("revoked_at"))
	})
	deliveries := len(c.Upstream.Deliveries())
	revocation := bytes.Index(killed[log], []byte("revoked_at"))
	var counts []int
	for page := 2 * os.Getpagesize(); page < len(killed[db]); page += os.Getpagesize() {
		counts = append(counts, page+10)
	}

	for _, damage := range []struct {
		files storeDir
		cause string
	}{
		{killed.with(db, withBitsFlipped(killed[db], newerMetaPage(killed[db])+40)), db + " has a meta page"},
		{killed.with(db, withBitsFlipped(killed[db], counts...)), "the entries of page"},
		{killed.with(db, nil), db + ": it is missing"},
		{killed.with(db, earlier[db]), db + " is older"},
		{killed.with(log, []byte{}), log + " is empty"},
		{killed.with(log, killed[log][:revocation/2]), log + " is cut short"},
		{killed.with(log, withBitsFlipped(killed[log], revocation)), log + " has a commit that fails"},
		{killed.with(log, nil), log + " is missing"},
	} {
		dir, printed := damage.files.giveTo(t, c), len(c.Log())
		rig.Fails(t, c.TryStart())
		refusal := c.Log()[printed:]
		rig.Contains(t, refusal, filepath.Join(dir, db), damage.cause, "was left as it is", "restore a backup")
		rig.Equal(t, "nothing has changed", maps.EqualFunc(readStoreDir(t, dir), damage.files, bytes.Equal), true)
	}

	wantAll := func(files storeDir) (warnings string) {
		files.giveTo(t, c)
		c.Start()
		defer c.Stop()
		for i := range 20 {
			rig.Equal(t, "a retry is a replay", charge(i).Want(200).Replayed(), true)
		}
		c.Upstream.WantDeliveries(deliveries)
		wantBooks(t, c, 20, 80)
		c.Do(request{Key: revoked.Secret}).WantCode(401, "api_key_revoked")
		return strings.Join(health(c).Warnings, "\n")
	}
	rig.Equal(t, "warnings after a plain kill", wantAll(killed), "")
	const doubt = "may be lost: " + log
	rig.Contains(t, wantAll(killed.with(log, withBitsFlipped(killed[log], 20))), doubt)
	rig.Contains(t, c.Log(), doubt)

	killed.with(log, nil).with(embedded.AcceptLossName, []byte{}).giveTo(t, c)
	c.Start()
	rig.Contains(t, strings.Join(health(c).Warnings, "\n"), "the store has lost data")
	rig.Contains(t, c.Log(), "the store has lost data")
}
