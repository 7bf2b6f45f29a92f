// Package feed reads blocklists, as their makers publish them.
package feed

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
)

// List is what a file lists, in the form in which it is matched.
type List struct {
	Values []string
	// Private holds the ranges that cover a whole block in which one's own proxies may be. They are not in Values.
	Private []string
	// Exceptions counts the lines that allow an address, which a blocklist cannot do.
	Exceptions int
}

// privateBlocks are listed by feeds that are meant for a firewall at the network's edge.
var privateBlocks = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("fd00::/8"), netip.MustParsePrefix("fe80::/10"),
}

// Feeds start comments in several ways. An agent may hold a ; or // itself, but not after a space.
var comment = regexp.MustCompile(`(^|\s)(#|;|//).*`)

var startOfJSON = regexp.MustCompile(`^\s*(\{\s*"|\[\s*[{"])`)

// Read reads a whole file. Its values are sorted, which the embedded store takes fastest.
func Read(text string, kind abuse.Kind) (list List, err error) {
	if kind == abuse.IP && startOfJSON.MatchString(text) {
		err = list.readJSON(text)
	} else {
		err = list.readLines(text, kind)
	}
	if err == nil && len(list.Values)+len(list.Private) == 0 {
		err = errors.New("the file lists nothing")
	}
	slices.Sort(list.Values)
	list.Values = slices.Compact(list.Values)
	return list, err
}

func (l *List) readLines(text string, kind abuse.Kind) (err error) {
	var lines lineReader
	for i, line := range strings.Split(text, "\n") {
		if strings.ContainsAny(line, "#;/") && (!isDataplaneRow(line) || kind != abuse.IP) {
			line = comment.ReplaceAllString(line, "")
		}
		line = strings.TrimSpace(line)
		switch {
		case strings.Trim(line, `"`) == "":
		case kind == abuse.IP:
			err = lines.read(l, line)
		default:
			var target abuse.Target
			target, err = abuse.NewTarget(kind, strings.Trim(line, `"`))
			l.Values = append(l.Values, target.Value)
		}
		switch {
		case errors.Is(err, errSeveral):
			return fmt.Errorf("line %d %w", i+1, err)
		case err != nil:
			return fmt.Errorf("line %d: %w (--kind says what the file lists)", i+1, err)
		}
	}
	return nil
}

// isDataplaneRow reports whether a line is a row with a network's name, in which a # starts no comment.
func isDataplaneRow(line string) bool {
	return strings.Count(line, " | ") > 2 && strings.IndexByte("#;/", line[0]) < 0
}

// add adds an address, a CIDR range, or a range from one address to another.
func (l *List) add(text string) error {
	ranges, err := parseRanges(text)
	isCovered := func(private netip.Prefix) bool { return coversHosts(ranges, private) }
	if len(ranges) > 1 && slices.ContainsFunc(privateBlocks, isCovered) {
		for _, r := range ranges {
			l.Private = append(l.Private, r.String())
		}
		return nil
	}
	for _, r := range ranges {
		target, _ := abuse.NewTarget(abuse.IP, r.String()) // which is a range
		blocked, _ := netaddr.ParseRange(target.Value)
		if coversPrivateBlock(blocked) {
			l.Private = append(l.Private, r.String())
		} else {
			l.Values = append(l.Values, target.Value)
		}
	}
	return err
}

func coversPrivateBlock(r netip.Prefix) bool {
	return slices.ContainsFunc(privateBlocks, func(private netip.Prefix) bool {
		return r.Bits() <= private.Bits() && r.Contains(private.Addr())
	})
}
