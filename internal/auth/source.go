package auth

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/idna"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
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
		addr, _ := netip.ParseAddr(from.IP) // no range contains an invalid address
		addr = addr.Unmap().WithZone("")
		if !slices.ContainsFunc(k.AllowedIPs, func(p netip.Prefix) bool { return p.Contains(addr) }) {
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
		k.AllowedIPs, err = parseSources("allowed_ips", *ips, netaddr.ParseRange)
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

// Origins are written as a browser sends them. A host that starts with "*." stands for its subdomains.
type Origins []string

var (
	// originForm has the scheme, the wildcard, the host and the port.
	originForm = regexp.MustCompile(`^([a-z][a-z0-9+.-]*://)(\*\.)?(\[[0-9a-f:.]+\]|[^\s/?#@:*\[\],\\]+)` +
		`(:[1-9]\d{0,4})?/?$`)
	subdomain = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*$`)

	defaultPorts = map[string]string{"http://": ":80", "https://": ":443"}
)

func parseOrigin(text string) (string, error) {
	parts := originForm.FindStringSubmatch(strings.ToLower(text))
	if parts == nil || valid.Text("it", text) != nil {
		return "", fmt.Errorf("%q is not an origin such as "+
			"https://shop.example.com or https://*.example.com, with no path", text)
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
