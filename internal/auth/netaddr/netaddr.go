// Package netaddr reads and writes IP ranges, hosts and URLs.
package netaddr

import (
	"fmt"
	"net/netip"
	"net/url"
	"strings"
)

// ParseRange reads an address or a CIDR range.
func ParseRange(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		prefix, err = addr.WithZone("").Prefix(addr.BitLen())
	}
	if err != nil {
		return prefix, fmt.Errorf("%q is not an IP address or a CIDR range", text)
	}
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return prefix.Masked(), nil
}

// FormatRange writes a range, or the address if it has only one.
func FormatRange(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}

// IsLoopback reports whether the name or the address of a host always means the machine that asks for it.
func IsLoopback(host string) bool {
	addr, _ := netip.ParseAddr(host)
	return addr.IsLoopback() || strings.HasSuffix("."+strings.ToLower(host), ".localhost")
}

// ParseWebURL reports whether a text is an http or https URL with a host.
func ParseWebURL(text string) (*url.URL, bool) {
	u, err := url.Parse(text)
	return u, err == nil && u.Host != "" && (u.Scheme == "http" || u.Scheme == "https")
}
