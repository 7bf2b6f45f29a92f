package caddyconf

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// fileWith returns the placeholder of a new file.
func fileWith(t *testing.T, content string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "secret")
	rig.Must(t, os.WriteFile(name, []byte(content), 0o600))
	return "{file." + name + "}"
}

func TestSecretIsReadHoweverItWasSaved(t *testing.T) {
	t.Setenv("TOLLGATE_TEST_SECRET", "abc")
	for name, template := range map[string]string{
		"as it is":           "abc",
		"in the environment": "{env.TOLLGATE_TEST_SECRET}",
		"in a file":          fileWith(t, "abc\n"),
		"by Notepad":         fileWith(t, "\ufeffabc\r\n"),
		"by PowerShell":      fileWith(t, "\xff\xfea\x00b\x00c\x00\r\x00\n\x00"),
	} {
		secret, err := Secret(template)
		rig.Must(t, err)
		rig.Equal(t, name, secret, "abc")
	}
}

func TestSecretThatIsEmptyOrUnreadableIsRefused(t *testing.T) {
	t.Setenv("TOLLGATE_TEST_SECRET", "")
	missing := filepath.Join(t.TempDir(), "missing")
	for _, tc := range []struct{ template, want string }{
		{"", "the secret is empty"},
		{"sk_{env.TOLLGATE_TEST_SECRET}", "is empty"},
		{"{http.request.host}", "unrecognized placeholder"},
		{"{file." + missing + "}", "open " + missing},
		{fileWith(t, " \n"), "is empty"},
		{fileWith(t, strings.Repeat("x", maxSecretFile+1)), "up to 1 MiB"},
	} {
		_, err := Secret(tc.template)
		rig.Fails(t, err, tc.want)
	}
}
