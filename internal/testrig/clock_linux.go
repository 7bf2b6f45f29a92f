package testrig

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

//go:embed testdata/clock.c
var clockSource string

// StartRedisWithClock starts a server whose clock can be set to any whole seconds from the real time.
func StartRedisWithClock(t testing.TB) (server *Redis, setClock func(offset time.Duration)) {
	t.Helper()
	dir := t.TempDir()
	library, link := filepath.Join(dir, "clock.so"), filepath.Join(dir, "offset")
	compile := exec.Command("gcc", "-shared", "-fPIC", "-o", library, "-x", "c", "-")
	compile.Stdin = strings.NewReader(clockSource)
	if output, err := compile.CombinedOutput(); err != nil {
		t.Fatalf("%v; make test installs gcc\n%s", err, output)
	}
	setOffset := func(offset time.Duration) {
		Must(t, os.Symlink(fmt.Sprint(int64(offset.Seconds())), link+".new"))
		Must(t, os.Rename(link+".new", link))
	}
	setOffset(0)

	server = StartRedis(t)
	server.Kill()
	command := server.command
	server.command = func() *exec.Cmd {
		cmd := command()
		cmd.Env = append(os.Environ(), "LD_PRELOAD="+library, "CLOCK_OFFSET="+link)
		return cmd
	}
	server.Start()
	return server, func(offset time.Duration) {
		setOffset(offset)
		// Valkey reads the system's clock only now and then.
		Eventually(t, "the server shows its new time", func() bool {
			return (time.Until(server.Client.Time(t.Context()).Val()) - offset).Abs() < time.Second
		})
	}
}
