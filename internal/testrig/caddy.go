package testrig

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"
)

const asCaddy = "TOLLGATE_TEST_AS_CADDY"

// Main runs a package's tests. When they start their own binary as Caddy it runs
// caddyMain instead, so that Caddy is built with the tests' flags, -race included.
func Main(m *testing.M, caddyMain func()) {
	if os.Getenv(asCaddy) != "" {
		tapDisk()
		caddyMain()
		return
	}
	os.Exit(m.Run())
}

// CollectRarely has this process and its children collect garbage a quarter as often, unless GOGC
// is set. Otherwise collections are about half of what it costs to start a Caddy.
func CollectRarely() {
	const percent = 400
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
		_ = os.Setenv("GOGC", strconv.Itoa(percent)) // which fails only for a bad name
	}
}

// Config is the parts of a Caddyfile. In each, "; " and the space inside a
// block's braces stand for line breaks.
type Config struct {
	// Global holds Caddy's own global options.
	Global string
	// Store is the store option, and App the rest of the tollgate option.
	Store, App string
	// Site holds the directives of the one site. UPSTREAM in it stands for the
	// upstream's address, and PROXY for a reverse_proxy to that.
	Site string
	// Blocks holds any other top-level blocks, such as sites and named routes.
	Blocks string
}

// Lines puts line breaks in Caddyfile text that is written on one line.
func Lines(text string) string {
	return strings.NewReplacer("; ", "\n", "{ ", "{\n", " }", "\n}").Replace(text)
}

// Caddy is a Caddy process with one site, in front of an upstream.
type Caddy struct {
	*Process
	*Client
	Upstream *Upstream
	// Config is what the next Start or Reload loads.
	Config Config
	// Env holds extra environment variables.
	Env []string
	// Program, unless empty, is run in place of the test's own binary.
	Program string
	// Dir is the process's working and home directory.
	Dir             string
	Addr, AdminAddr string

	// adminTransport keeps its connections, since tests poll the admin API.
	adminTransport *http.Transport
}

// NewCaddy returns a Caddy that is not started yet.
func NewCaddy(t testing.TB, upstream *Upstream, config Config) *Caddy {
	t.Helper()
	c := &Caddy{Upstream: upstream, Config: config, Dir: t.TempDir(), Addr: FreeAddr(t), AdminAddr: FreeAddr(t)}
	c.Client = NewClient(t, "http://"+c.Addr)
	c.adminTransport = &http.Transport{
		DisableCompression:  true,
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     5 * time.Second, // before Caddy would close one
	}
	t.Cleanup(c.adminTransport.CloseIdleConnections)
	c.Process = NewProcess(t, "caddy", func() *exec.Cmd { return c.Command("run", "--config", c.WriteConfig()) })
	t.Cleanup(func() {
		log := caddysOwnRace.ReplaceAllString(c.Log(), "")
		for _, sign := range []string{"DATA RACE", "panic serving", "panic:"} {
			if _, after, found := strings.Cut(log, sign); found {
				t.Errorf("Caddy reported %s%s", sign, after[:min(len(after), 4000)])
			}
		}
	})
	return c
}

// caddysOwnRace matches the report of a race that Caddy has without Tollgate too: HTTP/2
// closes the proxy's request body while it is reading it.
var caddysOwnRace = regexp.MustCompile(`WARNING: DATA RACE\n.*\n.*\(\*bodyNopCloserIfNotRead\)`)

// StartCaddy starts a Caddy in front of a new upstream.
func StartCaddy(t testing.TB, config Config) *Caddy {
	t.Helper()
	c := NewCaddy(t, StartUpstream(t), config)
	c.Start()
	return c
}

// Start starts Caddy, and fails the test if it does not come up.
func (c *Caddy) Start() {
	c.Process.t.Helper()
	Must(c.Process.t, c.TryStart())
}

// TryStart starts Caddy, and returns its output as an error if it does not come up.
func (c *Caddy) TryStart() error {
	c.adminTransport.CloseIdleConnections()
	return c.Run(func() bool { return strings.Contains(c.logOfThisRun(), "serving initial configuration") })
}

// caddyfileFrame is what stands around the parts of a Config.
const caddyfileFrame = `{
admin %s
persist_config off
default_bind 127.0.0.1
%s
tollgate {
%s
%s
}
}
http://:%s {
%s
}
%s
`

// Caddyfile returns the whole config.
func (c *Caddy) Caddyfile() string {
	expand := strings.NewReplacer("PROXY", "reverse_proxy "+c.Upstream.Addr, "UPSTREAM", c.Upstream.Addr).Replace
	return Lines(fmt.Sprintf(caddyfileFrame, c.AdminAddr, c.Config.Global, c.Config.Store, c.Config.App,
		Port(c.Addr), expand(c.Config.Site), expand(c.Config.Blocks)))
}

// WriteConfig writes the config to a file, and returns its name.
func (c *Caddy) WriteConfig() string {
	name := filepath.Join(c.Dir, "test.caddyfile")
	Must(c.Process.t, os.WriteFile(name, []byte(c.Caddyfile()), 0o600))
	return name
}

// Command returns a caddy command that runs in this Caddy's environment.
func (c *Caddy) Command(args ...string) *exec.Cmd {
	self, err := os.Executable()
	Must(c.Process.t, err)
	cmd := exec.Command(cmp.Or(c.Program, self), args...)
	cmd.Dir = c.Dir
	cmd.Env = append(os.Environ(), asCaddy+"=1", "GORACE=atexit_sleep_ms=0",
		"XDG_DATA_HOME="+c.Dir, "XDG_CONFIG_HOME="+c.Dir, "CADDY_ADMIN="+c.AdminAddr)
	cmd.Env = append(cmd.Env, c.Env...)
	return cmd
}

// Exec runs a caddy command. It returns its standard output, and its standard
// error as an error if it fails.
func (c *Caddy) Exec(args ...string) (string, error) { return c.Pipe("", args...) }

// Pipe is Exec with standard input.
func (c *Caddy) Pipe(input string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := c.Command(args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	stdout, err := cmd.Output()
	if err != nil {
		err = errors.Join(err, errors.New(stderr.String()))
	}
	return string(stdout), err
}

// Output runs a caddy command that must succeed, and returns all that it prints, warnings too.
func (c *Caddy) Output(input string, args ...string) string {
	c.Process.t.Helper()
	cmd := c.Command(args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		c.Process.t.Fatalf("%v:\n%s", err, out)
	}
	return string(out)
}

// Tollgate runs `caddy tollgate` with the given arguments, and fails the test if it fails.
func (c *Caddy) Tollgate(args ...string) string {
	c.Process.t.Helper()
	out, err := c.Exec(append([]string{"tollgate"}, args...)...)
	Must(c.Process.t, err)
	return out
}

// Reload runs `caddy reload` with the config, even if that has not changed.
func (c *Caddy) Reload() error {
	_, err := c.Exec("reload", "--force", "--config", c.WriteConfig())
	c.AwaitHandover()
	return err
}

// AwaitHandover waits until an old config's listeners are closed, where the system
// tells. Until then one can accept a connection, and hang up on it.
func (c *Caddy) AwaitHandover() {
	Eventually(c.Process.t, "the old listeners are closed", func() bool {
		sockets, _ := os.ReadFile("/proc/net/tcp")
		listeners := func(addr string) int {
			port, _ := strconv.Atoi(Port(addr))
			return strings.Count(string(sockets), fmt.Sprintf(":%04X 00000000:0000 0A", port))
		}
		return listeners(c.Addr) <= 1 && listeners(c.AdminAddr) <= 1
	})
	c.adminTransport.CloseIdleConnections()
}

// Admin calls Tollgate's admin API.
func (c *Caddy) Admin(method, path, body string) *Response {
	admin := NewClient(c.Process.t, "http://"+c.AdminAddr+"/tollgate/")
	admin.HTTP.Transport = c.adminTransport
	return admin.Do(Request{Method: method, Path: path, Body: body})
}

// Key is an API key that was made for a test.
type Key struct{ ID, Secret string }

// CreateKey makes a key from the body of a POST to the admin API.
func (c *Caddy) CreateKey(body string) (key Key) {
	c.Process.t.Helper()
	c.Admin("POST", "keys", body).Want(201).Decode(&key)
	return key
}

// LiveHeap returns the bytes that Caddy's heap holds after a collection.
func (c *Caddy) LiveHeap() int64 {
	c.Process.t.Helper()
	admin := NewClient(c.Process.t, "http://"+c.AdminAddr)
	admin.Do(Request{Path: "/debug/pprof/heap?gc=1"}).Want(200)
	var vars struct{ Memstats struct{ HeapAlloc int64 } }
	admin.Do(Request{Path: "/debug/vars"}).Want(200).Decode(&vars)
	return vars.Memstats.HeapAlloc
}

// Embedded is the store option of the embedded store.
const Embedded = "store embedded"

// Store returns the store option for this server.
func (r *Redis) Store() string { return RedisStore(r.URL(), "") }

// RedisStore returns a store option with more lines. Unless they have a timeout,
// it has one that a busy machine will not reach.
func RedisStore(url, lines string) string {
	if !strings.Contains(lines, "timeout") {
		lines += "; timeout 10s"
	}
	return "store redis " + url + " { " + lines + " }"
}

// EachStore runs a test on each store, in parallel. It passes the store option.
func EachStore(t *testing.T, test func(t *testing.T, store string)) {
	t.Helper()
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		test(t, Embedded)
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		test(t, StartRedis(t).Store())
	})
}
