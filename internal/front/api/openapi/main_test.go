package main

import (
	"os"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestOpenAPIFileIsNotStale(t *testing.T) {
	t.Chdir("../../../..")
	want, err := generate()
	rig.Must(t, err)
	got, err := os.ReadFile(specPath)
	rig.Must(t, err)
	if string(got) != string(want) {
		t.Errorf("%s does not follow %s: run `make openapi`", specPath, opsDir)
	}
}
