package tollgate

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/dustin/go-humanize"
)

// option parses the rest of one line of a Caddyfile block, and any block of its own.
type option func(*caddyfile.Dispenser) error

// options are the lines that a block may have, by their first word.
type options map[string]option

// lineError is an error that already names its line.
type lineError struct{ error }

// parseBlock parses the block that follows, if there is one. It calls check, unless
// that is nil, before the block and after each line, so that a value which JSON
// config would refuse is refused here with its line.
func parseBlock(d *caddyfile.Dispenser, check func() error, known options) error {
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
			return lineError{d.Errf("unknown option %q: the options here are %s", name, strings.Join(slices.Sorted(maps.Keys(known)), ", "))}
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

// once refuses a second line for an option that has one value.
func once(parse option) option {
	seen := false
	return func(d *caddyfile.Dispenser) error {
		if seen {
			return errors.New("given twice")
		}
		seen = true
		return parse(d)
	}
}

// value is an option with one argument.
func value[T any](dst *T, parse func(string) (T, error)) option {
	return once(func(d *caddyfile.Dispenser) (err error) {
		if !d.NextArg() || d.Val() == "" {
			return errors.New("needs a value")
		}
		*dst, err = parse(d.Val())
		return err
	})
}

func flag(dst *bool) option {
	return once(func(*caddyfile.Dispenser) error {
		*dst = true
		return nil
	})
}

func text(dst *string) option {
	return value(dst, func(s string) (string, error) { return s, nil })
}

// list is an option with one or more arguments, which may be repeated to add more.
func list(dst *[]string) option {
	return func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) == 0 {
			return errors.New("needs at least one value")
		}
		*dst = append(*dst, args...)
		return nil
	}
}

func numberOrZero(dst *int64) option { return value(dst, parseCount) }

func parseCount(s string) (int64, error) {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is not a whole number", s)
	}
	return n, nil
}

// The options below refuse zero, which in JSON config stands for the default.

func number(dst *int64) option { return value(dst, parsePositive) }

func parsePositive(s string) (int64, error) {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < 1 {
		return 0, fmt.Errorf("%q is not a whole number above zero", s)
	}
	return n, nil
}

func size(dst *int64) option {
	return value(dst, func(s string) (int64, error) {
		n, err := humanize.ParseBytes(s)
		if err != nil || n == 0 || n > math.MaxInt64 {
			return 0, fmt.Errorf("%q is not a size above zero, such as 10MiB", s)
		}
		return int64(n), nil
	})
}

func duration(dst *caddy.Duration) option {
	return value(dst, func(s string) (caddy.Duration, error) {
		d, err := parseDuration(s)
		if err == nil && d == 0 {
			err = errors.New("must be longer than zero")
		}
		return d, err
	})
}

// durationOrZero is for an option whose zero is not its default.
func durationOrZero(dst **caddy.Duration) option {
	return value(dst, func(s string) (*caddy.Duration, error) {
		d, err := parseDuration(s)
		return &d, err
	})
}

func parseDuration(s string) (caddy.Duration, error) {
	d, err := caddy.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 30s, 5m or 7d", s)
	}
	return caddy.Duration(d), nil
}

func durationOr(d *caddy.Duration, fallback time.Duration) time.Duration {
	if d == nil {
		return fallback
	}
	return time.Duration(*d)
}

func notNegative(name string, d time.Duration) error {
	if d < 0 {
		return fmt.Errorf("%s is negative", name)
	}
	return nil
}

func between[T ~int64](name string, v, least, most T) error {
	if v < least || v > most {
		return fmt.Errorf("%s must be from %v to %v, not %v", name, least, most, v)
	}
	return nil
}

// oneOf checks an option that may be left out, or else be one of a few words.
func oneOf(name, value string, choices ...string) error {
	if value != "" && !slices.Contains(choices, value) {
		return fmt.Errorf("%s must be one of %s, not %q", name, strings.Join(choices, ", "), value)
	}
	return nil
}

// oneOfOrPlaceholder is oneOf for an option that may also be text with a placeholder.
func oneOfOrPlaceholder(name, value string, choices ...string) (isPlaceholder bool, err error) {
	if _, rest, ok := strings.Cut(value, "{"); ok && strings.Contains(rest, "}") {
		return true, checkPlaceholders(value)
	}
	return false, oneOf(name, value, append(choices, "a {placeholder}")...)
}
