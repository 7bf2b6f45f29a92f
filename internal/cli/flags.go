package cli

import (
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

// parsed is a flag that calls a function with each value that it is given. What
// it sets stays nil otherwise, so a change names only the flags that were used.
type parsed struct {
	kind string
	set  func(string) error
}

func (p parsed) Set(text string) error { return p.set(text) }
func (p parsed) Type() string          { return p.kind }
func (parsed) String() string          { return "" }

func textFlag(cmd *cobra.Command, dst **string, name, usage string) {
	cmd.Flags().Var(parsed{"string", func(text string) error {
		*dst = &text
		return nil
	}}, name, usage)
}

func boolFlag(cmd *cobra.Command, dst **bool, name, usage string) {
	cmd.Flags().VarPF(parsed{"bool", func(text string) error {
		b, err := strconv.ParseBool(text)
		*dst = &b
		return err
	}}, name, "", usage).NoOptDefVal = "true"
}

func durationFlag(cmd *cobra.Command, dst *adminapi.Duration, name, usage string) {
	cmd.Flags().Var(parsed{"duration", func(text string) (err error) {
		*dst, err = adminapi.ParseDuration(text)
		return err
	}}, name, usage)
}

// parseTime reads an RFC 3339 time, or a date, which stands for its start in UTC.
func parseTime(text string) (*time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return &t, nil
		}
	}
	return nil, fmt.Errorf("%q is not a date such as 2030-01-31 or a time such as 2030-01-31T12:00:00Z", text)
}
