package idempotency

import (
	"strings"
	"testing"

	"github.com/dunglas/httpsfv"
)

var keys = map[string]string{
	`abc`: "abc", `"abc"`: "abc", `a"b\c`: `a"b\c`, `"a\"b\\c"`: `a"b\c`, `a b`: "a b", `{env.HOME}`: "{env.HOME}",
	strings.Repeat("k", 255): strings.Repeat("k", 255), `"` + strings.Repeat("k", 255) + `"`: strings.Repeat("k", 255),

	``: "", `""`: "", `" "`: "", `"abc`: "", `"a"b"`: "", `"a\b"`: "", `"a\`: "", "é": "", "a\tb": "",
	strings.Repeat("k", 256): "",
}

func TestParseKey(t *testing.T) {
	for value, want := range keys {
		if got, err := ParseKey(value); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v", value, got, err)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	for value := range keys {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		key, err := ParseKey(value)
		if err != nil {
			return
		}
		// Another implementation of RFC 9651 must be able to quote it, as we read it.
		quoted, err := httpsfv.Marshal(httpsfv.NewItem(key))
		if err != nil || key == "" || len(key) > MaxKeyLength {
			t.Fatalf("%q gives the key %q: %v", value, key, err)
		}
		if again, _ := ParseKey(quoted); again != key || value != key && value != quoted {
			t.Fatalf("%q gives %q, and %q gives %q", value, key, quoted, again)
		}
	})
}
