// Package inert keeps users' text from acting as anything but text, in a terminal or a spreadsheet.
package inert

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Text quotes text that could otherwise move the cursor or recolour the terminal.
func Text(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !valid.IsPrintable(r) }) {
		return strconv.QuoteToGraphic(text)
	}
	return text
}

var (
	// formulaStarts has each place where a spreadsheet could start a formula: in some locales a semicolon
	// starts a new cell.
	formulaStarts = strings.NewReplacer(";=", ";'=", ";+", ";'+", ";-", ";'-", ";@", ";'@", `;"`, `;'"`, "; ", ";' ")
	plainNumber   = regexp.MustCompile(`^-?\d+(\.\d+)?$`)
)

// Cell is Text for a cell of a CSV file, which it also keeps from being read as a formula.
func Cell(text string) string {
	if plainNumber.MatchString(text) {
		return text
	}
	return formulaStarts.Replace(";" + Text(text))[1:]
}
