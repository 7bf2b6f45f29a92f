// Package caddyconf reads and checks what a config says: a Caddyfile's directives and
// options, their values, secrets and placeholders.
package caddyconf

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/dustin/go-humanize"
)

// Option parses the rest of one line of a Caddyfile block, and any block of its own.
type Option func(*caddyfile.Dispenser) error

// Options are the lines that a block may have, by their first word.
type Options map[string]Option

// lineError is an error that already names its line.
type lineError struct{ error }

// Block parses the block that follows, if there is one. It calls check, unless
// that is nil, before the block and after each line, so that a value which JSON
// config would refuse is refused here with its line.
func Block(d *caddyfile.Dispenser, check func() error, known Options) error {
	if d.NextArg() {
		return lineError{d.Err("too many arguments")}
	}
	if check == nil {
		check = func() error { return nil }
	}
	if err := check(); err != nil {
		return lineError{d.WrapErr(err)}
	}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		name := d.Val()
		parse, ok := known[name]
		if !ok {
			names := strings.Join(slices.Sorted(maps.Keys(known)), ", ")
			return lineError{d.Errf("unknown option %q: the options here are %s", name, names)}
		}
		err := parse(d)
		switch {
		case errors.As(err, new(lineError)):
			return err
		case err != nil:
		case d.NextArg():
			err = errors.New("too many arguments")
		case d.NextBlock(d.Nesting()):
			err = errors.New("takes no block")
		default:
			err = check()
		}
		if err != nil {
			return lineError{d.WrapErr(fmt.Errorf("%s: %w", name, err))}
		}
	}
	return nil
}

// Checking returns a check for Block that compiles a config, and keeps only the error.
func Checking[T any](compile func() (T, error)) func() error {
	return func() error {
		_, err := compile()
		return err
	}
}

// Once refuses a second line for an option that has one value.
func Once(parse Option) Option {
	seen := false
	return func(d *caddyfile.Dispenser) error {
		if seen {
			return errors.New("given twice")
		}
		seen = true
		return parse(d)
	}
}

// Value is an option with one argument.
func Value[T any](dst *T, parse func(string) (T, error)) Option {
	return Once(func(d *caddyfile.Dispenser) (err error) {
		if !d.NextArg() || d.Val() == "" {
			return errors.New("needs a value")
		}
		*dst, err = parse(d.Val())
		return err
	})
}

// Flag is an option with no argument.
func Flag(dst *bool) Option {
	return Once(func(*caddyfile.Dispenser) error {
		*dst = true
		return nil
	})
}

// Text is an option whose argument is taken as it is.
func Text(dst *string) Option {
	return Value(dst, func(s string) (string, error) { return s, nil })
}

// List is an option with one or more arguments, which may be repeated to add more.
func List(dst *[]string) Option {
	return func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) == 0 {
			return errors.New("needs at least one value")
		}
		*dst = append(*dst, args...)
		return nil
	}
}

// NumberOrZero is an option with a whole number.
func NumberOrZero(dst *int64) Option { return Value(dst, ParseCount) }

// ParseCount reads a whole number.
func ParseCount(s string) (int64, error) {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is not a whole number", s)
	}
	return n, nil
}

// Number is an option with a whole number. Like Size and Duration it refuses zero,
// which in JSON config stands for the default.
func Number(dst *int64) Option { return Value(dst, parsePositive) }

func parsePositive(s string) (int64, error) {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < 1 {
		return 0, fmt.Errorf("%q is not a whole number above zero", s)
	}
	return n, nil
}

// Size is an option with a number of bytes.
func Size(dst *int64) Option {
	return Value(dst, func(s string) (int64, error) {
		n, err := humanize.ParseBytes(s)
		if err != nil || n == 0 || n > math.MaxInt64 {
			return 0, fmt.Errorf("%q is not a size above zero, such as 10MiB", s)
		}
		return int64(n), nil
	})
}

// Duration is an option with a length of time.
func Duration(dst *caddy.Duration) Option {
	return Value(dst, func(s string) (caddy.Duration, error) {
		d, err := ParseDuration(s)
		if err == nil && d == 0 {
			err = errors.New("must be longer than zero")
		}
		return d, err
	})
}

// DurationOrZero is for an option whose zero is not its default.
func DurationOrZero(dst **caddy.Duration) Option { return Value(dst, Pointer(ParseDuration)) }

// ParseDuration reads a length of time that is not negative.
func ParseDuration(s string) (caddy.Duration, error) {
	d, err := caddy.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 30s, 5m or 7d", s)
	}
	return caddy.Duration(d), nil
}

// Declare adds something under a name that must be new.
func Declare[V any](m *map[string]V, name string, v V) error {
	if _, taken := (*m)[name]; taken {
		return fmt.Errorf("%s is given twice", name)
	}
	if *m == nil {
		*m = make(map[string]V)
	}
	(*m)[name] = v
	return nil
}

// Pointer makes a parser suit an option whose zero is not its default.
func Pointer[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(s string) (*T, error) {
		v, err := parse(s)
		return &v, err
	}
}

// Ratio is an option with a number that need not be whole.
func Ratio(dst *float64) Option {
	return Value(dst, func(s string) (float64, error) {
		if ratio, err := strconv.ParseFloat(s, 64); err == nil && ratio != 0 {
			return ratio, nil
		}
		return 0, fmt.Errorf("%q is not a number above zero, such as 0.3", s)
	})
}

// Nested is an option that sets *dst to a new value, and has parse fill it in.
func Nested[T any](dst **T, parse func(*T, *caddyfile.Dispenser) error) Option {
	return Once(func(d *caddyfile.Dispenser) error {
		*dst = new(T)
		return parse(*dst, d)
	})
}
