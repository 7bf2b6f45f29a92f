package cli

import (
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// parsed is a flag that calls a function with each value that it is given. What the
// function sets stays nil otherwise, so a change names only the flags that were used.
type parsed struct {
	kind string
	set  func(string) error
}

func (p parsed) Set(text string) error { return p.set(text) }
func (p parsed) Type() string          { return p.kind }
func (parsed) String() string          { return "" }

// parsedInto returns a flag that sets dst to what parse makes of the flag's value.
func parsedInto[T any](kind string, dst *T, parse func(string) (T, error)) parsed {
	return parsed{kind, func(text string) (err error) {
		*dst, err = parse(text)
		return err
	}}
}

// optional returns a parser that gives a pointer to the value.
func optional[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(text string) (*T, error) {
		value, err := parse(text)
		return &value, err
	}
}

// whole returns a parser of whole numbers, which fails with a message.
func whole(message string) func(string) (int64, error) {
	return func(text string) (int64, error) {
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			return 0, errors.New(message)
		}
		return n, nil
	}
}

// nullable is parsedInto for a field that a word, such as none, clears.
func nullable[T any](kind string, dst *ops.Nullable[T], clearWord string, parse func(string) (T, error)) parsed {
	return parsed{kind, func(text string) (err error) {
		dst.Set = true
		if text != clearWord {
			dst.Value, err = parse(text)
		}
		return err
	}}
}

// repeated is a flag that adds each of its values to a list, and that the word none clears. An empty
// value is refused, since a variable that is not set would clear the list.
func repeated[T any](kind string, dst *ops.Nullable[[]T], parse func(string) (T, error)) parsed {
	return nullable(kind, dst, "none", func(text string) ([]T, error) {
		if len(splitList(text)) == 0 {
			return nil, errors.New("it is empty; to clear it, give: none")
		}
		list := dst.Value
		for _, word := range splitList(text) {
			item, err := parse(word)
			if err != nil {
				return nil, err
			}
			list = append(list, item)
		}
		return list, nil
	})
}

func textFlag(cmd *cobra.Command, dst **string, name, usage string) {
	cmd.Flags().Var(parsedInto("string", dst, func(text string) (*string, error) { return &text, nil }), name, usage)
}

func boolFlag(cmd *cobra.Command, dst **bool, name, usage string) {
	flag := cmd.Flags().VarPF(parsedInto("bool", dst, optional(strconv.ParseBool)), name, "", usage)
	flag.NoOptDefVal = "true"
}

func ttlFlag(cmd *cobra.Command, dst **ops.Duration, usage string) {
	cmd.Flags().Var(parsedInto("duration", dst, optional(ops.ParseDuration)), "ttl", usage)
}

func (c *client) mostFlag(cmd *cobra.Command, name, usage string) {
	cmd.Flags().Var(parsed{"int", func(text string) (err error) {
		c.most, err = strconv.Atoi(text)
		if err != nil || c.most < 1 {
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
func listFlag(cmd *cobra.Command, dst *ops.Nullable[[]string], name, usage string) {
	cmd.Flags().Var(parsed{"list", func(text string) error {
		if len(splitList(text)) == 0 {
			return errors.New("it is empty; to lift the restriction, give: any")
		}
		dst.Set = true
		if text != "any" {
			dst.Value = append(dst.Value, splitList(text)...)
		}
		return nil
	}}, name, usage+", separated by commas; or any")
}

func metadataFlag(cmd *cobra.Command, dst *ops.Nullable[account.Metadata]) {
	cmd.Flags().Var(parsed{"name=text", func(text string) error {
		if !dst.Set {
			*dst = ops.Given(make(account.Metadata))
		}
		if name, value, ok := strings.Cut(text, "="); ok {
			dst.Value[name] = value
		} else if text != "none" {
			return errors.New("want a name and a text such as tier=gold, or none")
		}
		return nil
	}}, "metadata", "A text for the upstream, such as tier=gold, repeated for more; or none. "+
		"It replaces all that there were")
}
