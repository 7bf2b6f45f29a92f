// Package valid checks the text that users give, and says what is wrong with it.
package valid

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxTextBytes bounds IDs, and maxNameLength the characters of a name.
const (
	MaxTextBytes  = 255
	maxNameLength = 255
)

// ID checks text that identifies something and may be sent in a header.
// what names it in the error.
func ID(what, id string) error {
	if id == "" {
		return fmt.Errorf("%s is empty", what)
	}
	// HTTP trims header values, so "acme " would reach the upstream as "acme".
	if id != strings.TrimSpace(id) {
		return fmt.Errorf("%s %q starts or ends with a space", what, id)
	}
	return Text(what, id)
}

// Text checks that s is short and printable. what names it in the error.
func Text(what, s string) error {
	if len(s) > MaxTextBytes {
		return fmt.Errorf("%s is %d bytes long; the most is %d", what, len(s), MaxTextBytes)
	}
	if !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return !IsPrintable(r) }) {
		return fmt.Errorf("%s %q is not printable text", what, s)
	}
	return nil
}

// IsPrintable reports whether r is graphic, or one of the two joiners that are a part of
// spelling in Persian, Indic scripts and emoji.
func IsPrintable(r rune) bool { return unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d' }

// Name checks a name for people to read.
func Name(name string) error { return Prose("name", name) }

// Prose checks text for people to read. It is never in a header, so it may be any text that can be typed.
func Prose(what, text string) error {
	if n := utf8.RuneCountInString(text); n > maxNameLength {
		return fmt.Errorf("%s is %d characters long; the most is %d", what, n, maxNameLength)
	}
	isControl := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	if !utf8.ValidString(text) || strings.ContainsFunc(text, isControl) {
		return fmt.Errorf("%s %q is not printable text", what, text)
	}
	return nil
}
