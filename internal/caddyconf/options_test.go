package caddyconf

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// settings has an option of each kind.
type settings struct {
	Name    string
	On      bool
	Tags    []string
	Count   int64
	Retries int64
	Size    int64
	Ratio   float64
	TTL     caddy.Duration
	Wait    *caddy.Duration
	Inner   *settings
}

func (s *settings) parse(d *caddyfile.Dispenser) error {
	check := func() error { return Between("count", s.Count, 0, 10) }
	return Block(d, check, Options{
		"name": Text(&s.Name), "on": Flag(&s.On), "tag": List(&s.Tags),
		"count": Number(&s.Count), "retries": NumberOrZero(&s.Retries), "size": Size(&s.Size), "ratio": Ratio(&s.Ratio),
		"ttl": Duration(&s.TTL), "wait": DurationOrZero(&s.Wait), "inner": Nested(&s.Inner, (*settings).parse),
	})
}

// parseBlock reads a block whose lines are parted by "; ". The first of them is line 2 of its file.
func parseBlock(lines string) (s settings, err error) {
	d := caddyfile.NewTestDispenser("directive {\n" + strings.ReplaceAll(lines, "; ", "\n") + "\n}")
	d.Next()
	err = s.parse(d)
	return s, err
}

func TestEachKindOfOptionIsRead(t *testing.T) {
	for lines, want := range map[string]settings{
		"":                           {},
		`name "a b"; on`:             {Name: "a b", On: true},
		"tag a b; tag c":             {Tags: []string{"a", "b", "c"}},
		"count 10; retries 0":        {Count: 10},
		"size 2KiB; ratio 0.5":       {Size: 2048, Ratio: 0.5},
		"ttl 2d; wait 0s":            {TTL: caddy.Duration(48 * time.Hour), Wait: new(caddy.Duration)},
		"inner":                      {Inner: &settings{}},
		"inner {; name a; }; name b": {Name: "b", Inner: &settings{Name: "a"}},
	} {
		got, err := parseBlock(lines)
		rig.Must(t, err)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, want %+v", lines, got, want)
		}
	}
}

func TestMistakeInABlockNamesItsOptionAndLineOnce(t *testing.T) {
	for _, tc := range []struct {
		lines, want string
		line        int
	}{
		{"on; label a", `unknown option "label": the options here are count, inner, name, on,`, 3},
		{"name a; name b", "name: given twice", 3},
		{"name", "name: needs a value", 2},
		{`name ""`, "name: needs a value", 2},
		{"name a b", "name: too many arguments", 2},
		{"on true", "on: too many arguments", 2},
		{"on {; name a; }", "on: takes no block", 3},
		{"tag", "tag: needs at least one value", 2},
		{"count 0", `count: "0" is not a whole number above zero`, 2},
		{"count 11; on", "count: count must be from 0 to 10, not 11", 2},
		{"retries -1", `retries: "-1" is not a whole number`, 2},
		{"size 0", "is not a size above zero", 2},
		{"size 9EiB", "is not a size above zero", 2},
		{"ratio 0", "is not a number above zero", 2},
		{"ttl 0s", "ttl: must be longer than zero", 2},
		{"ttl 30", "is not a duration", 2},
		{"wait -1s", "is not a duration", 2},
		{"inner a", "too many arguments", 2},
		{"inner {; on; count x; }", `count: "x" is not`, 4},
	} {
		_, err := parseBlock(tc.lines)
		rig.Fails(t, err, tc.want, fmt.Sprint("Testfile:", tc.line))
		rig.Equal(t, "lines named in "+err.Error(), strings.Count(err.Error(), "Testfile:"), 1)
	}
}

func TestNameIsDeclaredOnce(t *testing.T) {
	var plans map[string]int
	rig.Must(t, Declare(&plans, "pro", 1))
	rig.Fails(t, Declare(&plans, "pro", 2), "pro is given twice")
	rig.Equal(t, "the first declaration", plans["pro"], 1)
}
