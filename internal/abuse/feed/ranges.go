package feed

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
)

// parseRanges reads an address, with or without a port; a CIDR range; or first-last.
func parseRanges(text string) ([]netip.Prefix, error) {
	r, err := netaddr.ParseRange(unpad(text))
	if err == nil {
		return []netip.Prefix{r}, nil
	}
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return parseRanges(withPort.Addr().String())
	}
	from, to, _ := strings.Cut(text, "-")
	first, firstErr := netip.ParseAddr(unpad(from))
	last, lastErr := netip.ParseAddr(unpad(to))
	switch {
	case firstErr != nil || lastErr != nil:
		return nil, err
	case first.Is4() != last.Is4() || last.Less(first):
		return nil, fmt.Errorf("the range %q does not end after its start", text)
	default:
		return between(first.WithZone(""), last.WithZone("")), nil
	}
}

func isRange(text string) bool {
	if !strings.ContainsAny(text, ".:") {
		return false
	}
	_, err := parseRanges(text)
	return err == nil
}

// padded has three digits in each part, as DShield writes them. Any other leading zero could mean octal.
var padded = regexp.MustCompile(`^0{0,2}(\d+)\.0{0,2}(\d+)\.0{0,2}(\d+)\.0{0,2}(\d+)$`)

func unpad(text string) string {
	if len(text) != len("000.000.000.000") {
		return text
	}
	return padded.ReplaceAllString(text, "$1.$2.$3.$4")
}

// between returns the fewest CIDR ranges that hold just the addresses from first to last.
func between(first, last netip.Addr) (ranges []netip.Prefix) {
	for first.IsValid() && !last.Less(first) {
		r := netip.PrefixFrom(first, first.BitLen())
		for r.Bits() > 0 {
			wider := netip.PrefixFrom(first, r.Bits()-1)
			if wider.Masked() != wider || last.Less(lastOf(wider)) {
				break
			}
			r = wider
		}
		ranges, first = append(ranges, r), lastOf(r).Next()
	}
	return ranges
}

func lastOf(r netip.Prefix) netip.Addr {
	b := r.Addr().AsSlice()
	for i := r.Bits(); i < len(b)*8; i++ {
		b[i/8] |= 0x80 >> (i % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last
}

// coversHosts reports whether ranges, which follow each other, hold all of a block but perhaps its two ends.
func coversHosts(ranges []netip.Prefix, block netip.Prefix) bool {
	first, last := ranges[0].Addr(), lastOf(ranges[len(ranges)-1])
	return first.Is4() == block.Addr().Is4() && !block.Addr().Next().Less(first) && !last.Less(lastOf(block).Prev())
}
