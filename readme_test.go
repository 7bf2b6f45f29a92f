package tollgate_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// runSession runs the README's terminal session in one shell, against a gateway on
// the given port, and checks that each command prints the lines shown below it.
func runSession(t *testing.T, port string, env []string) {
	t.Helper()
	readme, err := os.ReadFile("README.md")
	rig.Must(t, err)
	session := regexp.MustCompile("(?s)```console\n\\$ (.*?)\n```").FindSubmatch(readme)[1]
	steps := strings.Split(strings.ReplaceAll(string(session), "8080", port), "\n$ ")

	const separator = "--- next command ---"
	var script strings.Builder
	for _, step := range steps {
		command, _, _ := strings.Cut(step, "\n")
		script.WriteString(command + "\necho '" + separator + "'\n")
	}
	shell := exec.Command("sh", "-e", "-c", script.String())
	shell.Env = append([]string{"no_proxy=localhost"}, env...)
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
	port := rig.Port(rig.FreeAddr(t))
	env := append(os.Environ(), "API_PORT="+port, "UPSTREAM_PORT="+rig.Port(rig.FreeAddr(t)), "CADDY_ADMIN="+rig.FreeAddr(t), "RUN_DIR="+t.TempDir())
	demo := rig.NewProcess(t, "make", func() *exec.Cmd {
		cmd := exec.Command("make", "run")
		cmd.Env = env
		return cmd
	})
	rig.Must(t, demo.Run(func() bool { return strings.Contains(demo.Log(), "serving initial configuration") }))
	runSession(t, port, env)
}
