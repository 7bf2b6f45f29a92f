package keyfile

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// sense is what a column says of whether its key works.
type sense int

const (
	// unclear is for a name that looks like a status, and is not understood.
	unclear sense = iota
	saysOn
	saysOff
	// saysWord is for a column such as "status", in which 0 and 1 could mean anything.
	saysWord
	// offSince is the time at which the key was turned off, and until the time at which it expires.
	offSince
	until
)

type status struct {
	sense sense
	place int
}

const (
	onWords  = `active|enabled|valid|activated|approved`
	offWords = `inactive|disabled|deactivated|blocked|revoked|deleted|removed|suspended|` +
		`banned|locked|expired|archived|cancell?ed|invalid|invalidated|paused`
)

// senses goes by a folded name.
var senses = []struct {
	name  *regexp.Regexp
	sense sense
}{
	{statusName(`(is)?(` + onWords + `)`), saysOn},
	{statusName(`(is)?(` + offWords + `)`), saysOff},
	{statusName(`status|state`), saysWord},
	{statusName(`(expire[sd]?|expiry|expiration)(at|on|date|time|timestamp|atm|atms)?|` +
		`valid(until|till|to|thru)|notafter|exp`), until},
	{statusName(`(` + offWords + `)(at|on|date|time|atm|atms)`), offSince},
}

func statusName(pattern string) *regexp.Regexp {
	return regexp.MustCompile(`^(key|apikey|token)?(` + pattern + `)$`)
}

var (
	likeStatus = regexp.MustCompile(`revo[kc]|expir|disabl|enabled|suspen|deactiv|inactiv|delet|discard|` +
		`blocked|cancel|terminat|archiv|status|` +
		`^(stat(e|ut|o)|estado|a[ck]ti[vf](e|o|a|ated|iert)?|enable|block|ban(ned)?|` +
		`(in)?valid(ated|ity)?|lock(ed)?|paused|frozen|gesperrt|` +
		`ttl|until|nbf|(exp|ends?)(at|on|date|time)?)$`)
	// word splits snake_case and camelCase alike.
	word = regexp.MustCompile(`\p{Lu}?\p{Ll}+|\p{Lu}+`)

	onWord  = regexp.MustCompile(`(?i)^(` + onWords + `|ok|live)$`)
	offWord = regexp.MustCompile(`(?i)^(` + offWords + `)$`)
)

func looksLikeStatus(name string) bool {
	words := word.FindAllString(name[strings.LastIndexByte(name, '.')+1:], -1)
	return len(words) > 0 && !strings.EqualFold(words[0], "last") && // as in last_active
		slices.ContainsFunc(words, func(w string) bool { return likeStatus.MatchString(strings.ToLower(w)) })
}

// findStatuses reads every status that there is: a key works only if none of them says otherwise.
func (l *layout) findStatuses() {
	for _, given := range []struct {
		column column
		sense  sense
	}{{colActive, saysOn}, {colInactive, saysOff}, {colExpiresAt, until}} {
		for _, i := range l.places[given.column] {
			l.statuses = append(l.statuses, status{given.sense, i})
		}
	}
	for i, name := range l.folded {
		isHarmless := slices.ContainsFunc(l.product.harmless, func(outer string) bool { return covers(outer, name) })
		if l.taken[i] || l.readsInside(i) || isHarmless {
			continue
		}
		if s := l.senseOf(i); s != unclear || looksLikeStatus(l.names[i]) {
			l.statuses = append(l.statuses, status{s, i})
			l.taken[i] = true
		}
	}
}

// senseOf understands a nested status only beside the key or its account. Elsewhere it could be of anything.
func (l *layout) senseOf(i int) sense {
	parent, name := splitPath(l.folded[i])
	beside := func(j int) bool { return strings.HasPrefix(l.folded[j], parent) }
	identifying := slices.Concat(l.places[colKey], l.places[colHash], l.places[colAccount])
	if parent == "" || slices.ContainsFunc(identifying, beside) || l.product == &tyk {
		for _, s := range senses {
			if s.name.MatchString(name) {
				return s.sense
			}
		}
	}
	return unclear
}

func splitPath(path string) (parent, name string) {
	at := strings.LastIndexByte(path, '.') + 1
	return path[:at], path[at:]
}

func (l *layout) saysActive() bool {
	return slices.ContainsFunc(l.statuses, func(s status) bool { return s.sense == saysOn || s.sense == saysWord })
}

func (r *reader) readStatus(row *Row, cells []string) error {
	row.Active = true
	for _, s := range r.layout.statuses {
		name, text := strings.TrimSpace(r.layout.names[s.place]), cells[s.place]
		active, end, err := r.readCell(s.sense, name, text)
		if err != nil {
			return err
		}
		row.Active = row.Active && active
		if !end.IsZero() && (row.ExpiresAt.IsZero() || end.Before(row.ExpiresAt)) {
			row.ExpiresAt = end
		}
	}
	return nil
}

// widestZone is how far ahead a time with no zone can seem to be, though it has passed.
const widestZone = 14 * time.Hour

// readCell returns whether one cell lets its key work, and until when.
func (r *reader) readCell(s sense, name, text string) (active bool, end time.Time, err error) {
	switch {
	case text == "" && s != saysOn && s != saysWord:
		return true, end, nil
	case s == unclear, text != "" && isStructure(text): // which is not quoted, since it could hold a key
		return false, end, fmt.Errorf("the column %[1]q looks like a status, and is not understood: "+
			"give --column active=%[2]s, --column inactive=%[2]s or --column expires_at=%[2]s; "+
			"or if it does not say whether a key works, --ignore %[2]s", name, asArgument(name))
	case s == until:
		end, err = r.readExpiry(name, text)
		return true, end, err
	case s == offSince && text == "0":
		return true, end, nil
	case s == offSince:
		if end, err = parseExpiry(name, text); err != nil || end.IsZero() || end.After(r.now.Add(widestZone)) {
			return true, end, err
		}
		return false, time.Time{}, nil
	default:
		active, err = r.readSwitch(s, name, text)
		return active, end, err
	}
}

func (r *reader) readSwitch(s sense, name, text string) (active bool, err error) {
	on, isBool := parseBool(text)
	takesActiveWhen := s == saysWord || s == saysOn && (!isBool || fold(name) == fold(r.chosen[colActive]))
	switch {
	case len(r.ActiveWhen) > 0 && takesActiveWhen:
		isText := func(value string) bool { return strings.EqualFold(value, text) }
		return slices.ContainsFunc(r.ActiveWhen, isText), nil
	case text == "":
		// SQL takes NULL for false, and a person a blank for true.
		return false, fmt.Errorf("%s is empty: write true or false, "+
			"or list the values that mean active with --active-when", name)
	case isBool && (s != saysWord || text != "0" && text != "1"):
		return on != (s == saysOff), nil
	case onWord.MatchString(text), offWord.MatchString(text):
		return onWord.MatchString(text), nil
	case s == saysOff:
		return false, fmt.Errorf("%s must be true or false, not %q; "+
			"if it does not say whether a key works, give --ignore %s", name, text, asArgument(name))
	default:
		return false, fmt.Errorf("%s %q is not understood: list the values that mean active with --active-when, "+
			"or if it does not say whether a key works, give --ignore %s", name, text, asArgument(name))
	}
}

func (r *reader) readExpiry(name, text string) (time.Time, error) {
	const firstUnixTime = 1e9
	switch n, err := strconv.ParseInt(text, 10, 64); {
	case err != nil:
	case n == -1, n == 0 && r.layout.product.neverAtZero:
		return time.Time{}, nil
	case n >= 0 && n < firstUnixTime && r.layout.product.countsDown:
		return r.now.Add(time.Duration(n) * time.Second).UTC().Truncate(time.Second), nil
	}
	return parseExpiry(name, text)
}

// asArgument quotes a name if a shell would split it.
func asArgument(name string) string {
	if strings.Contains(name, " ") {
		return strconv.Quote(name)
	}
	return name
}
