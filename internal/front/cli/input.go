package cli

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/charset"
)

const maxTextFile = 1 << 30

// openInput opens a file, or standard input for "-".
func openInput(cmd *cobra.Command, name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(name)
}

func readText(cmd *cobra.Command, name string) (string, error) {
	in, err := openInput(cmd, name)
	if err != nil {
		return "", err
	}
	defer in.Close()
	data, err := io.ReadAll(io.LimitReader(in, maxTextFile+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxTextFile {
		return "", fmt.Errorf("%s is over 1 GiB: split it", name)
	}
	text, guessed, err := charset.Decode(data)
	if guessed {
		fmt.Fprintln(cmd.ErrOrStderr(), "The file is not UTF-8, so it was read as Windows-1252. "+
			"If it is in another code page, save it as UTF-8.")
	}
	return text, err
}

// fileArg returns a command's optional file, or "-".
func fileArg(args []string) string { return append(args, "-")[0] }
