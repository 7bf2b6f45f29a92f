package feed

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

var errSeveral = errors.New("has more than one address: " +
	"write a range as CIDR or as first-last, and one value on each line")

var (
	// denies matches a line of a server's or firewall's config that blocks what follows it, and
	// a line of Tor's list of exits.
	denies = regexp.MustCompile(`(?i)^(deny(\s+from)?|require\s+not\s+ip|exitaddress|add\s+\S+)\s+`)
	allows = regexp.MustCompile(`(?i)^(allow(\s+from)?|require\s+ip)\s+|^add\s.*\snomatch\b|` +
		`(^|[,;\t|])[ "]*(allow|permit|accept|whitelist)(ed)?[ "]*([,;\t|]|$)`)
	// hostsEntry is a line of a hosts file, which blocks a name by leading it nowhere.
	hostsEntry = regexp.MustCompile(`^(127\.0\.0\.1|0\.0\.0\.0|::1?)\s+(localhost|[\w.-]+\.[a-zA-Z]+)$`)
	// listsNothing matches the lines of those formats that list nothing.
	listsNothing = regexp.MustCompile(`(?i)^((exitnode|published|laststatus|downloaded|` +
		`@type|create|order|require\s+all)\s|` +
		`</?\w+>$|(allow|deny)(\s+from)?\s+all\b)`)

	dash = regexp.MustCompile(`\s*\p{Pd}\s*|\s+to\s+`)
	// namedRange is a line of the P2P format.
	namedRange = regexp.MustCompile(`:([\d.]+-[\d.]+)$`)
	// addressName is what a column or a JSON member of addresses is called, in lower case and with no separator.
	addressName = regexp.MustCompile(`^(dst|src|source|exit)?` +
		`(ip(v[46])?|(ip(v[46])?)?(addr|address|cidr|prefix|range|network))(e?s)?$`)
	separators = strings.NewReplacer("_", "", "-", "", " ", "")
)

func isAddressName(name string) bool {
	return addressName.MatchString(separators.Replace(strings.ToLower(name)))
}

// lineReader reads the lines of a list of addresses, which have had their comments taken off.
type lineReader struct {
	started bool
	// column, unless zero, is the number of the column that the header names for addresses.
	column int
}

func (r *lineReader) read(l *List, line string) error {
	first := !r.started
	r.started = true
	if r.column == 0 && isRange(line) {
		return l.add(line)
	}
	cells := cellsOf(line)
	switch words := wordsOf(dash.ReplaceAllString(line, "-")); {
	case len(words) == 0 || listsNothing.MatchString(line):
		return nil
	case allows.MatchString(line):
		l.Exceptions++
		return nil
	case hostsEntry.MatchString(line):
		return errors.New("this is a hosts file, which lists names and not the addresses of callers")
	case r.column > 0 && r.column <= len(cells):
		return l.add(cells[r.column-1])
	case isRange(words[0]):
		return l.addFirst(words)
	case isRange(wordsOf(line + " -")[0]): // and a dash is followed by no address
		return l.addFirst(wordsOf(line))
	case denies.MatchString(line):
		statement, rest, _ := strings.Cut(line, ";")
		if err := l.addEach(wordsOf(denies.ReplaceAllString(statement, ""))); err != nil {
			return err
		}
		return r.read(l, strings.TrimSpace(rest))
	case first && r.readHeader(cells):
		return nil
	default:
		return l.addOnly(line, cells)
	}
}

// readHeader reports whether cells are the names of columns.
func (r *lineReader) readHeader(cells []string) bool {
	if slices.ContainsFunc(cells, isRange) {
		return false
	}
	if len(cells) > 1 && strings.EqualFold(cells[0], "start") && strings.EqualFold(cells[1], "end") { // DShield's
		return true
	}
	r.column = slices.IndexFunc(cells, isAddressName) + 1
	return r.column > 0
}

func wordsOf(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`;,#"|`, r) })
}

// cellsOf splits a line at the delimiters that are outside quotes.
func cellsOf(line string) (cells []string) {
	start, quoted := 0, false
	for i, r := range line + "," {
		if r == '"' {
			quoted = !quoted
		}
		if !quoted && strings.ContainsRune(",;|\t", r) {
			cells = append(cells, strings.Trim(line[start:i], `" `))
			start = i + 1
		}
	}
	return cells
}

// addFirst adds the address that a line starts with. What follows it is a count, a date or a name.
func (l *List) addFirst(words []string) error {
	words = append(words, "", "", "")
	if !isRange(words[1]) && !strings.HasPrefix(words[1], "/") {
		return l.add(words[0])
	}
	// DShield gives a range's first and last address, and then its bits.
	whole := words[0] + "-" + words[1]
	if ranges, _ := parseRanges(whole); len(ranges) == 1 && strconv.Itoa(ranges[0].Bits()) == words[2] {
		return l.add(whole)
	}
	return errSeveral
}

// addEach adds the addresses that words start with, of which there must be one.
func (l *List) addEach(words []string) error {
	for i, word := range append(words, "") {
		if i > 0 && !isRange(word) {
			break
		}
		if i > 0 && strings.HasPrefix(word, "255.") { // a netmask
			return errSeveral
		}
		if err := l.add(word); err != nil {
			return err
		}
	}
	return nil
}

// addOnly adds the address of a row that has it in a later column.
func (l *List) addOnly(line string, cells []string) error {
	if named := namedRange.FindStringSubmatch(line); named != nil {
		return l.add(named[1])
	}
	addresses := slices.DeleteFunc(cells, func(cell string) bool { return !isRange(cell) })
	switch len(addresses) {
	case 0:
		return l.add(wordsOf(line)[0]) // which fails, and listsNothing why
	case 1:
		return l.add(addresses[0])
	default:
		return errSeveral
	}
}
