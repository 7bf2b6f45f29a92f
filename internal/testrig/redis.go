package testrig

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"
)

// serverVariable names another program to test with, such as valkey-server.
const serverVariable = "TOLLGATE_TEST_REDIS"

// Redis is a redis-server process, which keeps its data over a restart.
type Redis struct {
	*Process
	Addr string
	// Client is connected to it, with no password.
	Client *goredis.Client
}

// StartRedis starts a server with the given extra arguments.
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return startServer(t, nil, args...)
}

func startServer(t testing.TB, secure *RedisTLS, args ...string) *Redis {
	t.Helper()
	return startRedis(t, secure, append([]string{
		"--dir", t.TempDir(), "--save", "", "--appendonly", "yes",
		"--repl-diskless-sync-delay", "0",
	}, args...))
}

func startRedis(t testing.TB, secure *RedisTLS, args []string) *Redis {
	t.Helper()
	addr := FreeAddr(t)
	listening, client := secure.serve(t, addr)
	args = slices.Concat(args, []string{"--bind", "127.0.0.1"}, listening)
	path, err := exec.LookPath(cmp.Or(os.Getenv(serverVariable), "redis-server"))
	if err != nil {
		t.Fatalf("%v; make test installs redis-server, and %s names another", err, serverVariable)
	}
	r := &Redis{
		Process: NewProcess(t, "redis", func() *exec.Cmd { return exec.Command(path, args...) }),
		Addr:    addr,
		Client:  client,
	}
	t.Cleanup(func() { _ = r.Client.Close() })
	r.Start()
	return r
}

// Start starts the server again after it was stopped.
func (r *Redis) Start() {
	r.t.Helper()
	Must(r.t, r.Run(func() bool {
		if !Listening(r.Addr) {
			return false
		}
		err := r.Client.Ping(context.Background()).Err()
		return err == nil || strings.HasPrefix(err.Error(), "NOAUTH")
	}))
}

// URL returns the server's URL.
func (r *Redis) URL() string { return "redis://" + r.Addr }

// Do runs a command, and fails the test if it fails.
func (r *Redis) Do(args ...any) *goredis.Cmd {
	r.t.Helper()
	cmd := r.Client.Do(context.Background(), args...)
	Must(r.t, cmd.Err())
	return cmd
}
