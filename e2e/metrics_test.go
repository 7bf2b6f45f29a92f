package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// scrape returns Tollgate's lines of Caddy's metrics.
func scrape(t *testing.T, c *rig.Caddy) string {
	t.Helper()
	all := rig.NewClient(t, "http://"+c.AdminAddr).Do(request{Path: "/metrics"}).Want(200).Body
	return strings.Join(regexp.MustCompile(`(?m)^(# \w+ )?tollgate_.*\n`).FindAllString(all, -1), "")
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	program, err := exec.LookPath("promtool")
	if err != nil {
		program = "../bin/promtool"
	}
	cmd := exec.Command(program, args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("promtool %s (make test installs it): %v\n%s", args, err, out)
	}
}

// startWatched starts a Caddy, and gives each metric something to count.
func startWatched(t *testing.T, store string) *rig.Caddy {
	t.Helper()
	sink := startSink(t, sinkSecret)
	sink.answerWith(func(w http.ResponseWriter, _ []event) bool { w.WriteHeader(http.StatusBadRequest); return true })
	c := rig.StartCaddy(t, rig.Config{
		Store: store,
		App: acmeKey + "stripe { api_key sk_test_1; api_url http://127.0.0.1:1; meter calls }; " +
			sink.option("retries 0; types operation.unknown"),
		Site: `log; api_guard { ip_failures 4; throttle 1ms }; api_auth
			api_limit 1 1h { name tight; shadow }; api_idempotency; PROXY`,
	})
	c.Upstream.Drop("/drop")
	first := c.Do(keyed("/a", "{}")).Want(200)
	c.Do(keyed("/a", "{}")).WantReplayOf(first)
	c.Do(keyed("/drop", "{}")).Want(502)
	for range 4 {
		c.Do(request{Key: "junk"}).Want(401)
	}
	rig.Eventually(t, "the event is dead", func() bool { return health(c).Events.Dead == 1 })
	return c
}

func TestMetricsAndAccessLogTellEachDecision(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startWatched(t, store)
		rig.Must(t, c.Reload())
		c.Config.Site += "; api_meter { lease 1ns }"
		rig.Fails(t, c.Reload())
		metrics := scrape(t, c)
		rig.Contains(t, metrics,
			`decisions_total{handler="api_guard",outcome="allowed"} 7`,
			`decisions_total{handler="api_auth",outcome="allowed"} 3`,
			`decisions_total{handler="api_auth",outcome="api_key_invalid"} 4`,
			`decisions_total{handler="api_idempotency",outcome="replayed"} 1`,
			`throttled_total{rule="ip_failures"} 1`, `shadowed_total{action="refuse",rule="limit:tight"} 2`,
			"store_up 1\n", "store_errors_total 0", "operations_unknown 1\n",
			`outbox_dead_letters{sink="webhook"} 1`, `outbox_pending{sink="webhook"} 0`)
		rig.Lacks(t, metrics, "acme", "127.0.0.1", "key_0", "store_duration_seconds_count 0")
		promtool(t, metrics, "check", "metrics")

		var logged []string
		for line := range strings.Lines(c.Log()) {
			var entry struct {
				Logger, Account, Decision string
				KeyID                     string `json:"key_id"`
				RequestID                 string `json:"request_id"`
			}
			if json.Unmarshal([]byte(line), &entry) == nil && entry.Logger == "http.log.access" {
				line := fmt.Sprintf("%s %.4s %d %s", entry.Account, entry.KeyID, len(entry.RequestID), entry.Decision)
				logged = append(logged, line)
			}
		}
		rig.Contains(t, strings.Join(logged, "|"),
			"acme key_ 36 allowed", "acme key_ 36 replayed", "|  36 api_key_invalid")
	})
}

func TestMetricsShowAnOutage(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := start(t, server.Store(), "PROXY")
	server.Kill()
	rig.Eventually(t, "the breaker opens", func() bool {
		return strings.Contains(scrape(t, c), "store_breakers_open 1\n")
	})
	rig.Contains(t, scrape(t, c), "store_up 0\n")
	rig.Lacks(t, scrape(t, c), "store_errors_total 0", "operations_unknown")
	server.Start()
	rig.Eventually(t, "the store is up", func() bool { return strings.Contains(scrape(t, c), "store_up 1\n") })
}

func TestAlertsAndDashboardQueryRealMetrics(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "rules", "../examples/alerts.yaml")
	promtool(t, "", "test", "rules", "testdata/alerts_test.yaml")

	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	rig.Must(t, json.Unmarshal(readFile(t, "../examples/dashboard.json"), &dashboard))
	var queries []string
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr+" "+target.LegendFormat)
			expr := strings.ReplaceAll(target.Expr, "$__rate_interval", "1m")
			rules += fmt.Sprintf("  - {record: r%d, expr: %q}\n", len(queries), expr)
		}
	}
	file := filepath.Join(t.TempDir(), "rules.yaml")
	rig.Must(t, os.WriteFile(file, []byte(rules), 0o600))
	promtool(t, "", "check", "rules", file)

	c := startWatched(t, rig.Embedded)
	c.Config.App += "; plan default { max_stored 1kB }"
	rig.Must(t, c.Reload())
	rig.Eventually(t, "acme is over its share", func() bool { return c.Do(keyed("/"+rand.Text(), "")).Status == 429 })
	metrics, name := scrape(t, c), regexp.MustCompile(`tollgate_\w+`)
	alerts := string(readFile(t, "../examples/alerts.yaml"))
	all := slices.Concat(queries, regexp.MustCompile(`expr: .*`).FindAllString(alerts, -1))
	for _, query := range all {
		sample := regexp.MustCompile(`(?m)^` + name.FindString(query) + `[{ ].*`).FindString(metrics)
		rig.Contains(t, sample, "tollgate_")
		labels := regexp.MustCompile(`\b(handler|outcome|rule|action|sink|pool|account|le)\b`)
		for _, label := range labels.FindAllString(query, -1) {
			rig.Contains(t, sample, label+`="`)
		}
	}
	for _, declared := range regexp.MustCompile(`TYPE (\w+)`).FindAllStringSubmatch(metrics, -1) {
		rig.Contains(t, strings.Join(queries, "\n"), declared[1])
		rig.Contains(t, string(readFile(t, "../docs/operating/monitoring.md")), "`"+declared[1]+"`")
	}
}
