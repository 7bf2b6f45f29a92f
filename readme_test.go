package tollgate_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// runSession serves the demo with a command, and runs the README's terminal session beside
// it, in one shell. It checks that each command prints the lines shown below it.
func runSession(t *testing.T, dir string, serve ...string) {
	t.Helper()
	port, data := rig.Port(rig.FreeAddr(t)), t.TempDir()
	env := append(os.Environ(),
		"API_PORT="+port, "UPSTREAM_PORT="+rig.Port(rig.FreeAddr(t)), "CADDY_ADMIN="+rig.FreeAddr(t),
		"RUN_DIR="+data, "XDG_DATA_HOME="+data, "XDG_CONFIG_HOME="+data, "no_proxy=localhost")
	demo := rig.NewProcess(t, "demo", func() *exec.Cmd {
		cmd := exec.Command(serve[0], serve[1:]...)
		cmd.Dir, cmd.Env = dir, env
		return cmd
	})
	rig.Must(t, demo.Run(func() bool { return strings.Contains(demo.Log(), "serving initial configuration") }))

	session := regexp.MustCompile("(?s)```console\n\\$ (.*?)\n```").FindStringSubmatch(textOf(t, "README.md"))[1]
	steps := strings.Split(strings.ReplaceAll(session, "8080", port), "\n$ ")

	const separator = "--- next command ---"
	var script strings.Builder
	for _, step := range steps {
		command, _, _ := strings.Cut(step, "\n")
		script.WriteString(command + "\necho '" + separator + "'\n")
	}
	shell := exec.Command("sh", "-e", "-c", script.String())
	shell.Dir, shell.Env = dir, env
	out, err := shell.Output()
	if err != nil {
		t.Fatalf("%v, after:\n%s", err, out)
	}
	outputs := strings.Split(string(out), separator)
	for i, step := range steps {
		rig.Contains(t, outputs[i], strings.Split(step, "\n")[1:]...)
	}
	charge := regexp.MustCompile(`"charge": "[^"]+"`)
	rig.Contains(t, outputs[3], charge.FindAllString(outputs[2], 1)[0])
}

func TestReadmeSessionAgainstMakeRun(t *testing.T) {
	t.Parallel()
	if out, err := exec.Command("make", "build").CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	runSession(t, ".", "make", "run")
}

func TestReadmesFirstConfigChargesForRequests(t *testing.T) {
	t.Parallel()
	config := caddyfileBlock.FindStringSubmatch(textOf(t, "README.md"))[1]
	blocks := regexp.MustCompile(`(?s)tollgate {\n(.*)\t}\n}\n\napi.example.com {\n(.*)}\n`).FindStringSubmatch(config)
	if blocks == nil {
		t.Fatalf("want a tollgate option and one site, not:\n%s", config)
	}
	site := strings.Replace(blocks[2], "reverse_proxy app:8080", "PROXY", 1)
	c := rig.StartCaddy(t, rig.Config{App: blocks[1], Site: site})
	key := c.CreateKey(`{"account": "acme"}`).Secret

	c.Do(rig.Request{Path: "/", Key: key}).Want(200).WantHeader("X-Quota-Remaining", "999")
}
