package caddyconf

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-tollgate/tollgate/internal/front/charset"
)

// maxSecretFile is Caddy's own bound on {file.*}.
const maxSecretFile = 1 << 20

// Secret replaces the global placeholders in a secret. An empty secret is
// an error: it would stand for no protection at all.
func Secret(template string) (string, error) {
	var fileErr error
	repl := caddy.NewReplacer().WithoutFile()
	repl.Map(func(key string) (any, bool) {
		name, isFile := strings.CutPrefix(key, "file.")
		if !isFile {
			return nil, false
		}
		text, err := ReadFile(name)
		fileErr = errors.Join(fileErr, err)
		return text, true
	})
	secret, err := repl.ReplaceOrErr(template, true, true)
	if err == nil && secret == "" {
		err = errors.New("the secret is empty")
	}
	return secret, cmp.Or(fileErr, err)
}

// ReadFile is Caddy's {file.*}, but for any encoding and line end.
func ReadFile(name string) (string, error) {
	f, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxSecretFile+1))
	if err != nil {
		return "", err
	}
	text, _, err := charset.Decode(data)
	if len(data) > maxSecretFile {
		err = errors.New("the file can have up to 1 MiB")
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return strings.TrimSpace(text), nil
}
