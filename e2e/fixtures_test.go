package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// The release efedc21 wrote these files, as fixtures_write_test.go had it do. They never change.
//
//	tollgate.db  an embedded store that stopped cleanly
//	killed/      that store after more changes and a kill. Those changes are only in its log
//	dump.rdb     a Redis with the same changes, whose node was killed. Its keys expire in a century
//	*.jsonl      the release's export of each
const releaseFixtures = "testdata/formats/efedc21"

const (
	century = 36500 * 24 * time.Hour
	// leaver is the account that was being erased at the kill.
	leaver = "leaver"
)

// fixtureFacts is what a test cannot tell from the stores.
type fixtureFacts struct {
	WrittenAt time.Time `json:"written_at"`
	Session   string    `json:"session"`
	// SignIns holds the IDs of all the stores' sign-ins.
	SignIns []string `json:"sign_ins"`
}

func readFacts(t *testing.T) (facts fixtureFacts) {
	t.Helper()
	rig.Must(t, json.Unmarshal(readFile(t, filepath.Join(releaseFixtures, "facts.json")), &facts))
	return facts
}

func newFixtureNode(t *testing.T, store string) *rig.Caddy {
	t.Helper()
	return rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
		Store: store,
		App: `audit_retention 36500d; plan prepaid { quota 0 month }
			plan pro { quota 14 cycle; postpaid; low_quota 50%; stripe_price price_pro }; `,
		Site: `api_guard; api_stripe_webhook /stripe { secret whsec_new }; api_console /console/*; api_portal /portal/*
			api_auth { session { cookie s } }; api_scraper_guard /scraped; api_billing; api_idempotency { ttl 366d }
			api_limit /yearly 1 366d { name yearly; by account }; api_limit /shadowed 1 1h { shadow }
			api_limit /running { in_flight 5 }; api_meter /charges* 7 { free_sandbox }; api_meter /running 7
			api_meter /lapsing 7 { lease 1s }; PROXY`,
	})
}

func fixture(t *testing.T, name string) []byte {
	t.Helper()
	unpacked, err := gzip.NewReader(bytes.NewReader(readFile(t, filepath.Join(releaseFixtures, name+".gz"))))
	rig.Must(t, err)
	data, err := io.ReadAll(unpacked)
	rig.Must(t, err)
	return data
}

// unpackFixtures returns a new directory with the named files.
func unpackFixtures(t *testing.T, names ...string) string {
	t.Helper()
	dir := t.TempDir()
	for _, name := range names {
		rig.Must(t, os.WriteFile(filepath.Join(dir, filepath.Base(name)), fixture(t, name), 0o600))
	}
	return dir
}

// fixtureStores gives the files of each store, by the name of its export.
var fixtureStores = map[string][]string{
	"embedded": {embedded.FileName},
	"killed":   {"killed/" + embedded.FileName, "killed/" + embedded.LogName},
	"redis":    {"dump.rdb"},
}

// The kinds of record that the release can write, as its docs/architecture.md lists them.
var (
	listedTables = strings.Fields(`accounts keys invoices stripe_customers stripe_invoices stripe_payments sessions
		expiries sign_ins settings refusals anonymous_refusals audit audit_index erased`)
	otherTables = strings.Fields("key_hashes key_ids key_uses shadow_events last_grants")
	eventQueues = strings.Fields("books:pending patient:retrying hasty:dead")
	ownBuckets  = strings.Fields(`meta operations_open operations_done unreported ledgers tallies grants grant_notes
		key_usage blocks block_keys block_expiries windows`)
	ownRedisKeys = strings.Fields(`format version erasures w:* slots:* op:* ledger:* unreported ledger:*:holds
		ledger:*:lapsed ledger:*:20???? relay:books relay:stripe:usage blocks blocks:until blocks:lifted blocks:latest
		beats:* open c:*:* r:* void:*`)
)

func TestReleasedEmbeddedStoreHasEveryKindOfRecord(t *testing.T) {
	t.Parallel()
	file := filepath.Join(unpackFixtures(t, embedded.FileName), embedded.FileName)
	db, err := bolt.Open(file, 0o600, &bolt.Options{ReadOnly: true})
	rig.Must(t, err)
	defer db.Close()
	tx, err := db.Begin(false)
	rig.Must(t, err)
	defer func() { _ = tx.Rollback() }()
	hasRecords := func(b *bolt.Bucket) bool { return b != nil && b.Stats().KeyN > 0 }
	for _, name := range slices.Concat(listedTables, otherTables, ownBuckets) {
		rig.Equal(t, name+" has records", hasRecords(tx.Bucket([]byte(name))), true)
	}
	for _, name := range eventQueues {
		rig.Equal(t, name+" has events", hasRecords(tx.Bucket([]byte("events")).Bucket([]byte(name))), true)
	}

	files := fixtureStores["killed"]
	rig.Contains(t, string(fixture(t, files[1])), "erasures", "/charges/last", "/running")
	rig.Lacks(t, string(fixture(t, files[0])), "/charges/last", "/running")
}

func TestReleasedRedisHasEveryKindOfRecord(t *testing.T) {
	t.Parallel()
	_, server := storeIn(t, "redis", unpackFixtures(t, "dump.rdb"))
	patterns := slices.Concat(listedTables, otherTables, ownRedisKeys)
	for _, table := range listedTables {
		patterns = append(patterns, table+":index")
	}
	for _, queue := range eventQueues {
		patterns = append(patterns, "events:"+queue)
	}
	for _, pattern := range patterns {
		keys := server.Client.Keys(t.Context(), "tollgate:{??}:"+pattern).Val()
		rig.Equal(t, pattern+" is there", len(keys) > 0, true)
	}
}

func TestReleasedExportHasEveryKindOfRecord(t *testing.T) {
	t.Parallel()
	export := string(fixture(t, "redis.jsonl"))
	for _, table := range strings.Fields(`accounts invoices stripe_customers stripe_invoices stripe_payments settings
		key_uses keys sessions audit erased erasures`) {
		rig.Contains(t, export, `{"document":{"table":"`+table+`"`)
	}
	rig.Contains(t, export, `{"ledger":`, `"grant_notes":`, `"reports":`, `"cycle_quota":`, `"postpaid":`, `"sandbox":`,
		`{"key_usage":`, `{"operation":`, `"response":`, `"untold":`, `{"block":`, `"until":`,
		`"lane":"pending"`, `"lane":"retrying"`, `"lane":"dead"`)
}

// openStore opens a store with no node on it, which would finish erasures and send events.
func openStore(t *testing.T, kind, dir string) (st store.Store) {
	t.Helper()
	var err error
	if _, server := storeIn(t, kind, dir); server == nil {
		st, err = embedded.Open(dir, new(outbox.Router), zap.NewNop())
	} else {
		opts := redis.Options{URL: server.URL(), Mode: redis.Standalone, Prefix: "tollgate", Timeout: 10 * time.Second}
		st, err = redis.Open(opts, new(outbox.Router), zap.NewNop())
	}
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, st.Close()) })
	return st
}

func kindOfFixture(name string) string { return strings.Replace(name, "killed", "embedded", 1) }

// exportTimes matches what an export takes from the clock.
var exportTimes = regexp.MustCompile(`("token":"[^"]*"),"expires_at":"[^"]*"|,"in_doubt_since":"[^"]*"`)

// wantExported fails unless a store exports each item of the release's export that has not expired since.
func wantExported(t *testing.T, st store.Store, released []byte) {
	t.Helper()
	var export strings.Builder
	rig.Must(t, backup.Export(t.Context(), st, &export))
	got, soon := exportTimes.ReplaceAllString(export.String(), "$1"), time.Now().Add(time.Hour)
	for line := range strings.Lines(string(released)) {
		var item backup.Item
		rig.Must(t, json.Unmarshal([]byte(line), &item))
		switch {
		case item == backup.Item{}, strings.Contains(line, leaver):
		case item.Operation != nil && item.Operation.ExpiresAt.Before(soon):
		case item.Block != nil && item.Block.Until != 0 && item.Block.Until < soon.UnixMilli():
		case !strings.Contains(got, exportTimes.ReplaceAllString(line, "$1")):
			t.Errorf("this is lost or changed: %s", line)
		}
	}
}

func TestEveryRecordOfTheReleaseReadsBack(t *testing.T) {
	t.Parallel()
	for name, files := range fixtureStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, export := t.Context(), fixture(t, name+".jsonl")
			st := openStore(t, kindOfFixture(name), unpackFixtures(t, files...))
			wantExported(t, st, export)

			// These are in no export. The store itself gives them, however old they are.
			listed, err := st.ListRefusals(ctx, "")
			rig.Must(t, err)
			refusals, err := st.ReadRefusals(ctx, listed)
			rig.Must(t, err)
			rig.Contains(t, fmt.Sprint(refusals), "key_quota_exhausted", "api_key_invalid")
			shadowed, err := st.ShadowEvents(ctx)
			rig.Must(t, err)
			rig.Contains(t, fmt.Sprint(shadowed), "/shadowed")
			wantSignIns(t, st)
			erasing, err := st.Erasures(ctx)
			rig.Must(t, err)
			rig.Equal(t, "an erasure is unfinished", slices.Equal(erasing, []string{leaver}), name != "embedded")

			imported := openStore(t, "embedded", t.TempDir())
			summary, err := backup.Verify(bytes.NewReader(export))
			rig.Must(t, err)
			_, err = backup.Import(ctx, imported, bytes.NewReader(export), summary, func(int) {})
			rig.Must(t, err)
			wantExported(t, imported, export)
		})
	}
}

func wantSignIns(t *testing.T, st store.Store) {
	t.Helper()
	var found []string
	for _, id := range readFacts(t).SignIns {
		if record, err := st.SignIn(t.Context(), id); err == nil {
			found = append(found, fmt.Sprintf("%s %q %t", record.Site, record.Account, record.IsLink))
		}
	}
	rig.Contains(t, strings.Join(found, "\n"), `portal "acme" false`, `console "" true`)
}

func TestNodeServesFromWhatTheReleaseLeft(t *testing.T) {
	t.Parallel()
	facts := readFacts(t)
	for name, files := range fixtureStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			option, _ := storeIn(t, kindOfFixture(name), unpackFixtures(t, files...))
			c := newFixtureNode(t, option)
			c.Start()
			rig.Lacks(t, fmt.Sprint(health(c).Warnings), "may be lost", embedded.LogName)
			wantReleasedBusiness(t, c, facts, name != "embedded")
			counted := time.Since(facts.WrittenAt) < 366*24*time.Hour
			rig.Equal(t, "a year's window is full", c.Do(request{Path: "/yearly", Key: acme}).Status == 429, counted)
		})
	}
	t.Run("export", func(t *testing.T) {
		t.Parallel()
		c := newFixtureNode(t, rig.StartRedis(t).Store())
		c.Start()
		c.Admin("POST", "import", string(fixture(t, "redis.jsonl"))).Want(200)
		wantReleasedBusiness(t, c, facts, true)
	})
}

// wantReleasedBusiness checks, as callers and operators would, what lasts whatever the date is.
func wantReleasedBusiness(t *testing.T, c *rig.Caddy, facts fixtureFacts, hasLastChanges bool) {
	t.Helper()
	rig.Equal(t, "a retry is a replay", c.Do(keyed("/lasting", `{"amount": 5}`)).WantBody(`{"id":1}`).Replayed(), true)
	c.Do(keyed("/lasting", `{"amount": 6}`)).Want(422)
	c.Do(keyed("/lost/lasting", "{}")).WantCode(409, "idempotency_outcome_unknown")
	c.Do(request{Key: "sk_live_old"}).WantCode(401, "api_key_revoked")
	c.Do(request{Key: "sk_live_erased"}).Want(401)
	for _, account := range []string{"debtor", "unpaid", "suspended"} {
		c.Do(request{Key: "sk_live_" + account}).Want(402)
	}
	c.Do(request{Key: acme, Header: []string{"User-Agent", "BadBot"}}).Want(403)
	c.Upstream.WantDeliveries(0)
	c.Do(request{Header: []string{"Cookie", "s=" + facts.Session, "User-Agent", "GoodBot"}}).Want(200)
	rig.Equal(t, "metadata", c.Upstream.Last().Header.Get("Tollgate-Meta-Tier"), "gold")
	c.Admin("GET", "audit?account=acme", "").WantBody("POST /accounts/{id}/credits", "POST /keys/{id}/rotate")
	c.Admin("GET", "accounts/acme/credits", "").WantBody("by wire")

	c.Do(request{Path: "/charges", Key: "sk_live_subscriber"}).Want(200)
	c.Do(request{Path: "/charges", Key: "sk_live_subscriber"}).WantCode(402, "spend_limit_reached")
	var u ops.Usage
	c.Admin("GET", "accounts/subscriber/usage", "").Want(200).Decode(&u)
	rig.Equal(t, "the subscriber's plan, usage and credits", fmt.Sprint(u.Plan, " ", u.Used, u.Credits), "pro 35 0")

	credits := int64(1000000000000001 - 3*7)
	if hasLastChanges {
		credits -= 7
		rig.Equal(t, "a retry is a replay", c.Do(keyed("/lost/resolved", "{}")).Want(201).Replayed(), true)
		c.Do(request{Key: "sk_live_doomed"}).WantCode(401, "api_key_revoked")
		rig.Eventually(t, "the erasure is finished", func() bool {
			return c.Admin("GET", "accounts/"+leaver, "").Status == 404
		})
	}
	u = usage(c)
	rig.Equal(t, "acme's credits, with any that a dead node holds", u.Credits+u.Held, credits)
}
