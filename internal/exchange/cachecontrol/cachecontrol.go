// Package cachecontrol keeps a response that is for one caller out of the caches that many share.
package cachecontrol

import (
	"net/http"
	"slices"
	"strings"
)

// Header is the header that every cache reads.
const Header = "Cache-Control"

// Private is the directive that forbids a shared cache to store a response.
const Private = "private"

// MayBeShared reports whether a response says that a shared cache may give it to anyone.
func MayBeShared(h http.Header) bool { return allowSharing(parse(h[Header])) }

// Restrict makes a response private. It keeps the directives that are for the client's own cache.
func Restrict(h http.Header) {
	directives := parse(h[Header])
	isNeverStored := len(directives) == 1 && is(directives[0], "no-store")
	if !isNeverStored {
		// In one line, since some caches read only the first.
		// A private that names fields forbids only those fields.
		others := slices.DeleteFunc(directives, func(d string) bool { return isNamed(d, Private) || shares(d) })
		h[Header] = []string{strings.Join(slices.Insert(others, 0, Private), ", ")}
	}
	restrictOverrides(h)
}

// restrictOverrides sees to the headers that one kind of cache reads in place of Cache-Control.
func restrictOverrides(h http.Header) {
	for name, values := range h {
		switch {
		case name == "X-Accel-Expires", name == "Edge-Control":
			// These headers, of nginx and Akamai, have no word for public.
			delete(h, name)
		case name == "Surrogate-Control", strings.HasSuffix(name, "-"+Header):
			if directives := parse(values); !allowSharing(directives) {
				// content asks for edge-side includes, and has nothing to do with storing.
				kept := slices.DeleteFunc(directives, func(d string) bool { return !isNamed(d, "content") })
				h[name] = []string{strings.Join(append([]string{Private, "no-store"}, kept...), ", ")}
			}
		}
	}
}

// ForbidStoring adds no-store to a response that Restrict has made private.
func ForbidStoring(h http.Header) {
	if directives := parse(h[Header]); !has(directives, "no-store") {
		h[Header] = []string{strings.Join(append(directives, "no-store"), ", ")}
	}
}

func allowSharing(directives []string) bool {
	if has(directives, Private) || has(directives, "no-store") {
		return false
	}
	return slices.ContainsFunc(directives, shares)
}

func shares(directive string) bool { return is(directive, "public") || isNamed(directive, "s-maxage") }

// has reports whether a directive is there with no argument.
func has(directives []string, name string) bool {
	return slices.ContainsFunc(directives, func(d string) bool { return is(d, name) })
}

func is(directive, name string) bool { return strings.EqualFold(directive, name) }

// isNamed is true with or without an argument.
func isNamed(directive, name string) bool {
	before, _, _ := strings.Cut(directive, "=")
	return is(strings.TrimSpace(before), name)
}

// parse returns the directives in a header's lines.
func parse(lines []string) (directives []string) {
	for _, line := range lines {
		for line != "" {
			var directive string
			directive, line = cutDirective(line)
			directive = strings.TrimSpace(directive)
			if directive != "" {
				directives = append(directives, directive)
			}
		}
	}
	return directives
}

// cutDirective cuts a line at the first comma that is not in a quoted string.
func cutDirective(line string) (directive, rest string) {
	quoted := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == ',' && !quoted:
			return line[:i], line[i+1:]
		}
	}
	return line, ""
}
