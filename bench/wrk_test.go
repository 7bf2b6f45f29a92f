package bench

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// load is a kind of request, and where to send it.
type load struct {
	addr, path string
	// kind is get, post or replay.
	kind    string
	headers []string
}

// figures are what one run of wrk measured. Latencies are in microseconds.
type figures struct {
	Requests, Micros, Failed, P50, P99, Max float64
	// commands is how many Redis ran for each request.
	commands float64
}

func (f figures) rate() float64 { return f.Requests / f.Micros * 1e6 }

func (l load) run(b *testing.B, connections int, duration time.Duration) (f figures) {
	b.Helper()
	run := rand.Text()
	if l.kind == "replay" {
		run = "replayed"
	}
	out, err := exec.Command("wrk", append([]string{
		"-t1", "-c" + strconv.Itoa(connections), fmt.Sprintf("-d%.0fs", duration.Seconds()),
		"--timeout", "10s", "-s", "wrk.lua",
		"http://" + l.addr + l.path, "--", l.kind, run,
	}, l.headers...)...).CombinedOutput()
	_, line, _ := strings.Cut(string(out), "\n{")
	if err != nil || json.Unmarshal([]byte("{"+line), &f) != nil || f.Failed > 0 || f.Requests == 0 {
		b.Fatalf("not every request got a 2xx (%v):\n%s", err, out)
	}
	return f
}

// wantSuccess checks for a redirect, which wrk would count as a success.
func (l load) wantSuccess(b *testing.B) {
	b.Helper()
	r := rig.Request{Path: l.path}
	for _, header := range l.headers {
		line := regexp.MustCompile(`<n/\d+>`).ReplaceAllString(header, "0")
		r.Header = append(r.Header, strings.SplitN(line, ": ", 2)...)
	}
	rig.NewClient(b, "http://"+l.addr).Do(r).Want(200)
}

// spread returns the median, least and greatest of a figure over some runs.
func spread[T any](runs []T, figure func(T) float64) (median, least, most float64) {
	values := make([]float64, len(runs))
	for i, run := range runs {
		values[i] = figure(run)
	}
	slices.Sort(values)
	n := len(values)
	return (values[(n-1)/2] + values[n/2]) / 2, values[0], values[n-1]
}

func listening(addr string) func() bool {
	return func() bool { return rig.Listening(addr) }
}

func startNginx(b *testing.B) (addr string) {
	b.Helper()
	path, err := exec.LookPath("nginx")
	if err != nil {
		path = "/usr/sbin/nginx" // not on an ordinary user's PATH in Debian
	}
	addr, dir := rig.FreeAddr(b), b.TempDir()
	config := `daemon off; master_process off; pid nginx.pid; error_log stderr; events { worker_connections 4096; }
		http { access_log off; keepalive_requests 1000000000; default_type application/json;
			client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
			server {
				listen ` + addr + ` backlog=4096;
				return 200 '{"id": "ch_3MmlLrLkdIwHu7ix0snN0B15", "amount": 1999, "status": "succeeded"}';
			}
		}`
	rig.Must(b, os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))
	nginx := rig.NewProcess(b, "nginx", func() *exec.Cmd {
		return exec.Command(path, "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	})
	rig.Must(b, nginx.Run(listening(addr)))
	return addr
}
