package keyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// parseType and parseEnvironment leave what they do not know for Validate to refuse.
func parseType(text string) auth.Type { return auth.Type(strings.ToLower(text)) }

func parseEnvironment(text string) auth.Environment {
	text = strings.ToLower(text)
	switch text {
	case "production", "prod":
		return auth.Live
	case "test":
		return auth.Sandbox
	default:
		return auth.Environment(text)
	}
}

var scientific = regexp.MustCompile(`^\d[.,]\d+E\+\d+$`)

func notRounded(what, text string) error {
	if strings.Contains(text, "E+") && scientific.MatchString(text) {
		return fmt.Errorf("a spreadsheet has rounded the %s to %s: export that column again, as text", what, text)
	}
	return nil
}

func parseBool(text string) (value, ok bool) {
	switch strings.ToLower(text) {
	case "t", "true", "1", "y", "yes", "on":
		return true, true
	case "f", "false", "0", "n", "no", "off":
		return false, true
	default:
		return false, false
	}
}

// parseScopes reads a JSON array, a PostgreSQL one, or a plain list. No text is nil,
// and an empty array is not.
func parseScopes(text string) (auth.Scopes, error) {
	if text == "" {
		return nil, nil
	}
	scopes := auth.Scopes{}
	if text[0] == '[' {
		if json.Unmarshal([]byte(text), &scopes) != nil {
			return nil, fmt.Errorf("scopes %q is not a JSON array of strings", text)
		}
		return scopes, nil
	}
	list, separates := text, func(r rune) bool { return r == ',' || r == ';' || unicode.IsSpace(r) }
	if text[0] == '{' && text[len(text)-1] == '}' {
		// Here a space is part of a scope, which is then refused and not taken for two.
		list, separates = text[1:len(text)-1], func(r rune) bool { return r == ',' }
	}
	for _, scope := range strings.FieldsFunc(list, separates) {
		scopes = append(scopes, strings.Trim(strings.TrimSpace(scope), `"`))
	}
	if slices.ContainsFunc(scopes, func(scope string) bool { return strings.ContainsAny(scope, `{}"`) }) {
		return nil, fmt.Errorf("scopes %q is not a list such as {a,b}", text)
	}
	return scopes, nil
}

var (
	// timestamp splits a date from its time of day and its zone.
	timestamp = regexp.MustCompile(`(?i)^(.+?)` +
		`(?:,?[T ]+(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?` +
		`(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$`)
	dateSigns = strings.NewReplacer("/", " ", "-", " ", ".", " ", ",", " ")

	dateLayouts = []string{
		"2006 1 2", "20060102", "2 1 2006", "1 2 2006", "2 Jan 2006", "Jan 2 2006", "2 January 2006", "January 2 2006",
	}
)

// parseExpiry returns the zero time for never. A time with no zone is in UTC.
func parseExpiry(name, text string) (time.Time, error) {
	switch strings.ToLower(text) {
	case "", "infinity", "never":
		return time.Time{}, nil
	case "0", "0000-00-00", "0000-00-00 00:00:00":
		return time.Time{}, fmt.Errorf("%s %q could be never or long ago: write NULL, or a date", name, text)
	}
	t, err := parseTime(text)
	// The zero time stands for never, so it must not pass for "long ago".
	t = t.UTC()
	if err == nil && (t.Year() < 1970 || t.Year() > 9999) {
		err = errors.New("is not from the year 1970 to 9999")
	}
	if err != nil {
		return t, fmt.Errorf("%s %q %w", name, text, err)
	}
	return t, nil
}

var errNoTime = errors.New("is not a time such as 2030-01-31 or 2030-01-31 12:00:00+01")

func parseTime(text string) (time.Time, error) {
	for _, layout := range [...]string{time.DateTime + "Z07", time.RFC3339, time.DateTime} { // the usual forms first
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	digits := strings.TrimSuffix(text, ".0") // as a data frame writes a column that has gaps
	switch n, err := strconv.ParseInt(digits, 10, 64); {
	case err == nil && len(digits) == 10:
		return time.Unix(n, 0), nil
	case err == nil && len(digits) == 13:
		return time.UnixMilli(n), nil
	}
	parts := timestamp.FindStringSubmatch(text)
	if parts == nil {
		return time.Time{}, errNoTime
	}
	date, err := parseDate(strings.Join(strings.Fields(dateSigns.Replace(parts[1])), " "))
	if err != nil || parts[2] == "" {
		return date, err
	}
	clock, half, zone := parts[2], strings.ToUpper(parts[3]), strings.ReplaceAll(parts[4], ":", "")
	layout := "15:04:05"
	if half != "" {
		layout = "3:04:05PM"
	}
	if strings.Count(clock, ":") == 1 {
		clock += ":00"
	}
	if !strings.ContainsAny(zone, "+-") {
		zone = "+00"
	}
	t, err := time.Parse(time.DateOnly+" "+layout+"-0700", date.Format(time.DateOnly)+" "+clock+half+(zone + "00")[:5])
	if err != nil {
		return t, errNoTime
	}
	return t, nil
}

func parseDate(words string) (date time.Time, err error) {
	err = errNoTime
	for i, layout := range dateLayouts {
		switch reading, bad := time.Parse(layout, words); {
		case bad != nil:
		case i == 0:
			return reading, nil
		case err == nil && !reading.Equal(date):
			return date, fmt.Errorf("could be %s or %s: write it as one of those",
				date.Format(time.DateOnly), reading.Format(time.DateOnly))
		default:
			date, err = reading, nil
		}
	}
	return date, err
}
