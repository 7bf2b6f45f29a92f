//go:build install

package tollgate_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const module = "github.com/caddy-tollgate/tollgate"

func run(t *testing.T, dir string, env []string, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.Output()
	if failure, ok := errors.AsType[*exec.ExitError](err); ok {
		t.Fatalf("%s %s: %v\n%s", name, args, err, failure.Stderr)
	}
	rig.Must(t, err)
	return strings.TrimSpace(string(out))
}

// otherPlugin writes a plugin with a directive of its own, and returns it as xcaddy takes it.
func otherPlugin(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	rig.Must(t, os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module example.com/other\n"), 0o600))
	rig.Must(t, os.WriteFile(filepath.Join(dir, "other.go"), []byte(`package other

import "github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

func init() {
	httpcaddyfile.RegisterDirective("other", nil)
	httpcaddyfile.RegisterDirectiveOrder("other", httpcaddyfile.Before, "request_header")
}
`), 0o600))
	return "example.com/other@v0.0.0=" + dir
}

// It builds the last commit, and not the working tree.
func TestReadmeSessionOnEachWayToInstall(t *testing.T) {
	checkout, unpacked := run(t, ".", nil, "git", "rev-parse", "--show-toplevel"), t.TempDir()
	xcaddy := run(t, ".", nil, "go", "tool", "-n", "xcaddy")
	caddy := run(t, ".", nil, "go", "list", "-m", "-f", "{{.Version}}", "github.com/caddyserver/caddy/v2")
	run(t, ".", nil, "make", "dist", "VERSION=test", "DIST="+unpacked)
	run(t, unpacked, nil, "tar", "-xzf", "tollgate-test.tar.gz")
	unpacked = filepath.Join(unpacked, "tollgate-test")
	fromGit := []string{
		"GOPRIVATE=" + module, "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://" + checkout + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}

	sources := map[string]string{
		"git":     module + "@" + run(t, ".", nil, "git", "rev-parse", "HEAD"),
		"archive": module + "@v0.0.0=" + unpacked,
	}
	for source, with := range sources {
		for company, more := range map[string][]string{
			"alone": nil, "beside another plugin": {"--with", otherPlugin(t)},
		} {
			t.Run(source+", "+company, func(t *testing.T) {
				dir := t.TempDir()
				rig.Must(t, os.Mkdir(filepath.Join(dir, "bin"), 0o700))
				args := append([]string{"build", caddy, "--output", "bin/caddy", "--with", with}, more...)
				run(t, dir, fromGit, xcaddy, args...)
				plugins := run(t, dir, nil, "bin/caddy", "build-info")
				rig.Equal(t, "has the other plugin", strings.Contains(plugins, "example.com/other"), more != nil)
				runSession(t, dir, "bin/caddy", "run", "--config", filepath.Join(unpacked, "examples/Caddyfile"))
			})
		}
	}
	run(t, unpacked, nil, "make", "build", "KAFKA=1")
	rig.Contains(t, run(t, unpacked, nil, "bin/caddy", "list-modules"), "tollgate.sinks.kafka")
}
