package cli

import (
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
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

func durationFlag(cmd *cobra.Command, dst *api.Duration, name, usage string) {
	cmd.Flags().Var(parsed{"duration", func(text string) (err error) {
		*dst, err = api.ParseDuration(text)
		return err
	}}, name, usage)
}

func (c *client) mostFlag(cmd *cobra.Command, name, usage string) {
	cmd.Flags().Var(parsed{"int", func(text string) (err error) {
		if c.most, err = strconv.Atoi(text); err != nil || c.most < 1 {
			return errors.New("want a whole number above zero")
		}
		return nil
	}}, name, usage)
}

func splitList(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
}

// listFlag takes values that are separated by commas, or the word any for no list. An empty value is
// refused, since a variable that is not set would lift a restriction.
func listFlag(cmd *cobra.Command, dst *api.Nullable[[]string], name, usage string) {
	cmd.Flags().Var(parsed{"list", func(text string) error {
		if len(splitList(text)) == 0 {
			return errors.New("it is empty; to lift the restriction, give: any")
		}
		if dst.Set = true; text != "any" {
			dst.Value = append(dst.Value, splitList(text)...)
		}
		return nil
	}}, name, usage+", separated by commas; or any")
}

func metadataFlag(cmd *cobra.Command, dst *api.Nullable[account.Metadata]) {
	cmd.Flags().Var(parsed{"name=text", func(text string) error {
		if !dst.Set {
			dst.Set, dst.Value = true, make(account.Metadata)
		}
		if name, value, ok := strings.Cut(text, "="); ok {
			dst.Value[name] = value
		} else if text != "none" {
			return errors.New("want a name and a text such as tier=gold, or none")
		}
		return nil
	}}, "metadata", "A text for the upstream, such as tier=gold, repeated for more; or none. It replaces all that there were")
}
