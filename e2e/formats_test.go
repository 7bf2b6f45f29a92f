package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var newFormat = flag.String("new-format", "",
	"write the stores of a new format version, such as 2, to testdata/formats")

const lastingSession = "sess_lasting"

// storeFiles names, for each kind of store, the one file that it is started from.
var storeFiles = map[string]string{"embedded": embedded.FileName, "redis": "dump.rdb"}

// storeIn returns the option of a store whose file is in dir.
func storeIn(t *testing.T, kind, dir string) (option string, server *rig.Redis) {
	t.Helper()
	if kind == "embedded" {
		return "store embedded " + dir, nil
	}
	server = rig.StartRedis(t, "--dir", dir, "--appendonly", "no")
	return server.Store(), server
}

// The files in testdata/formats were written by earlier versions, and never change.
func TestStoresAndExportsOfEveryFormatOpenWhole(t *testing.T) {
	t.Parallel()
	for kind, name := range storeFiles {
		if *newFormat != "" {
			writeFormat(t, kind, filepath.Join("testdata/formats", *newFormat))
		}
		versions, err := filepath.Glob("testdata/formats/[0-9]")
		rig.Must(t, err)
		for _, from := range versions {
			t.Run(filepath.Base(from)+"/"+kind, func(t *testing.T) {
				t.Parallel()
				dir := t.TempDir()
				unpacked, err := gzip.NewReader(bytes.NewReader(readFile(t, filepath.Join(from, name+".gz"))))
				rig.Must(t, err)
				data, err := io.ReadAll(unpacked)
				rig.Must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, name), data, 0o600)))
				option, _ := storeIn(t, kind, dir)
				opened, imported := startBusiness(t, option), startBusiness(t, rig.Embedded)
				imported.Admin("POST", "import", string(readFile(t, filepath.Join(from, kind+".jsonl")))).Want(200)

				rig.Equal(t, "content", contentOf(opened.Tollgate("export")), contentOf(imported.Tollgate("export")))
				opened.wantPopulated(t, lastingSession)
				imported.wantPopulated(t, lastingSession)
			})
		}
	}
}

// makeLasting adds a session, and settles an export's operations again once they have
// expired, to last longer than any config or route allows.
func makeLasting(t *testing.T, st store.Store, export string) {
	t.Helper()
	for line := range strings.Lines(export) {
		var item backup.Item
		rig.Must(t, json.Unmarshal([]byte(line), &item))
		if op := item.Operation; op != nil {
			time.Sleep(time.Until(op.ExpiresAt.Add(time.Second)))
			rec, err := idempotency.DecodeRecord(op.ID, op.Token, op.State(), op.Request, op.Response)
			rig.Must(t, err)
			claim := &idempotency.Claim{ID: rec.ID, Token: rec.Token, Operation: rec.Operation, TTL: century}
			rig.Must(t, st.Settle(t.Context(), claim, idempotency.Settlement{Response: rec.Response}))
		}
	}
	session := auth.StoredSession{
		Person:    auth.Person{Account: "acme", Subject: "user-7"},
		Hash:      auth.HashOf(lastingSession),
		ExpiresAt: time.Now().Add(century),
	}
	rig.Must(t, errors.Join(st.CreateSession(t.Context(), session), st.Close()))
}

func writeFormat(t *testing.T, kind, to string) {
	t.Helper()
	dir := t.TempDir()
	option, server := storeIn(t, kind, dir)
	b := newBusiness(t, option)
	b.Config.Site = strings.Replace(b.Config.Site, "ttl 1h", "ttl 3s", 1)
	b.Start()
	b.populate(t)
	export := b.Tollgate("export")
	b.Stop()

	var st store.Store
	var err error
	if server == nil {
		st, err = embedded.Open(dir, new(outbox.Router), zap.NewNop())
	} else {
		options := redis.Options{URL: server.URL(), Mode: redis.Standalone, Prefix: "tollgate", Timeout: time.Second}
		st, err = redis.Open(options, new(outbox.Router), zap.NewNop())
	}
	rig.Must(t, errors.Join(err, os.MkdirAll(to, 0o750)))
	makeLasting(t, st, export)

	b.Start()
	b.Tollgate("export", filepath.Join(dir, "export"))
	b.Stop()
	if server != nil {
		server.Do("save")
	}
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, err = packer.Write(readFile(t, filepath.Join(dir, storeFiles[kind])))
	rig.Must(t, errors.Join(err, packer.Close()))
	rig.Must(t, os.WriteFile(filepath.Join(to, storeFiles[kind]+".gz"), packed.Bytes(), 0o600))
	rig.Must(t, os.WriteFile(filepath.Join(to, kind+".jsonl"), readFile(t, filepath.Join(dir, "export")), 0o600))
}

func TestDamagedStoreIsNamedAndLeftAsItIs(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file, b := filepath.Join(dir, embedded.FileName), startBusiness(t, "store embedded "+dir)
	b.populate(t)
	b.Stop()
	whole, page := readFile(t, file), os.Getpagesize()
	overwritten := func(from, to int, with byte) []byte {
		data := bytes.Clone(whole)
		copy(data[from:], bytes.Repeat([]byte{with}, to-from))
		return data
	}
	elements := bytes.Clone(whole)
	for at := 2 * page; at < len(whole); at += page {
		copy(elements[at+16:], bytes.Repeat([]byte{0x7f}, 32))
	}
	for _, damaged := range [][]byte{
		{},
		whole[:100],
		whole[:3*page],
		overwritten(0, 2*page, 0),
		overwritten(2*page, len(whole), 0),
		overwritten(2*page, len(whole), 0xff),
		elements,
	} {
		rig.Must(t, os.WriteFile(file, damaged, 0o600))
		c := newBusiness(t, "store embedded "+dir)
		rig.Fails(t, c.TryStart(), file, "damaged, and was left as it is")
		rig.Equal(t, "the file is as it was", bytes.Equal(readFile(t, file), damaged), true)
	}
}
