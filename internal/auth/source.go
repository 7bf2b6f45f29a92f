package auth

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/idna"

	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// maxSources bounds the ranges of one key, and its origins.
const maxSources = 100

// Source is where a request says that it is from.
type Source struct {
	// IP is empty on a unix socket.
	IP string
	// Origins are the values of its Origin header.
	Origins []string
}

func (k *Key) checkSource(from Source) *problem.Problem {
	if len(k.AllowedIPs) > 0 {
		addr, _ := netip.ParseAddr(from.IP) // no range contains an invalid one
		if !slices.ContainsFunc(k.AllowedIPs, func(p netip.Prefix) bool { return p.Contains(addr.Unmap().WithZone("")) }) {
			return problem.IPNotAllowed(from.IP)
		}
	}
	if len(k.AllowedOrigins) > 0 && (len(from.Origins) != 1 || !k.AllowedOrigins.include(from.Origins[0])) {
		return problem.OriginNotAllowed
	}
	return nil
}

// SetSources gives k the addresses and the origins that are not nil, as an operator wrote them.
func (k *Key) SetSources(ips, origins *[]string) (err error) {
	var originErr error
	if ips != nil {
		k.AllowedIPs, err = parseSources("allowed_ips", *ips, ParseRange)
	}
	if origins != nil {
		k.AllowedOrigins, originErr = parseSources("allowed_origins", *origins, parseOrigin)
	}
	return errors.Join(err, originErr)
}

func parseSources[T any](field string, texts []string, parse func(string) (T, error)) (parsed []T, err error) {
	if len(texts) > maxSources {
		return nil, fmt.Errorf("%s has %d entries; the most is %d", field, len(texts), maxSources)
	}
	for _, text := range texts {
		v, err := parse(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", field, err)
		}
		parsed = append(parsed, v)
	}
	return parsed, nil
}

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

// Origins are written as a browser sends them. A host that starts with "*." stands for its subdomains.
type Origins []string

var (
	// originForm has the scheme, the wildcard, the host and the port.
	originForm = regexp.MustCompile(`^([a-z][a-z0-9+.-]*://)(\*\.)?(\[[0-9a-f:.]+\]|[^\s/?#@:*\[\],\\]+)(:[1-9]\d{0,4})?/?$`)
	subdomain  = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*$`)

	defaultPorts = map[string]string{"http://": ":80", "https://": ":443"}
)

func parseOrigin(text string) (string, error) {
	parts := originForm.FindStringSubmatch(strings.ToLower(text))
	if parts == nil || ValidateText("it", text) != nil {
		return "", fmt.Errorf("%q is not an origin such as https://shop.example.com or https://*.example.com, with no path", text)
	}
	scheme, wildcard, port := parts[1], parts[2], parts[4]
	if port == defaultPorts[scheme] {
		port = ""
	}
	host, err := idna.ToASCII(parts[3])
	return scheme + wildcard + host + port, err
}

func (o Origins) include(origin string) bool {
	origin = strings.ToLower(origin)
	return slices.ContainsFunc(o, func(allowed string) bool {
		before, after, wild := strings.Cut(allowed, "*")
		if !wild {
			return origin == allowed
		}
		rest, starts := strings.CutPrefix(origin, before)
		rest, ends := strings.CutSuffix(rest, after)
		return starts && ends && subdomain.MatchString(rest)
	})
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
