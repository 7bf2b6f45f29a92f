package abuse

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// Sanctions are what a guard does to a caller.
type Sanctions struct {
	Throttle, BlockFor time.Duration
	// Shadow makes the guard only record what it would do.
	Shadow bool
}

// Verdict is what is to become of a request. The zero value lets it through.
type Verdict struct {
	// Rule names the cause.
	Rule     string
	Throttle bool
	// Refuse, if positive, is how long the caller stays blocked.
	Refuse time.Duration
}

// nearing reports whether a count is at 70% of its threshold.
func nearing(count, threshold int64) bool { return count*10 >= threshold*7 }

// Guard is the rules of one api_guard.
type Guard struct {
	Sanctions
	Blocked Set
	Allowed []netip.Prefix
	// The failures in a Window that block an address, and a user.
	IPFailures, UserFailures int64
	Window                   time.Duration
}

// SetLists reads the addresses and agents that the config blocks and allows.
func (g *Guard) SetLists(blockIPs, blockAgents, allowIPs []string) (err error) {
	for kind, values := range map[Kind][]string{IP: blockIPs, Agent: blockAgents} {
		for _, value := range values {
			target, err := NewTarget(kind, value)
			if err != nil {
				return err
			}
			g.Blocked.Add(Block{Target: target})
		}
	}
	for _, value := range allowIPs {
		prefix, rangeErr := netaddr.ParseRange(value)
		g.Allowed, err = append(g.Allowed, prefix), errors.Join(err, rangeErr)
	}
	return err
}

// Allows reports whether an address is exempt from both guards.
func (g *Guard) Allows(addr netip.Addr) bool {
	return slices.ContainsFunc(g.Allowed, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Suspect returns an address or a user, with the guard's threshold for it.
func (g *Guard) Suspect(kind Kind, value string) Suspect {
	s := Suspect{Target: Target{Kind: kind, Soft: true, Value: value}, Threshold: g.IPFailures}
	if kind == User {
		s.Threshold = g.UserFailures
	}
	return s
}

// LoginRoute is how to read the logins of one of the upstream's routes.
type LoginRoute struct {
	Username UsernameSource
	Failures httpstatus.Set
}

// ScraperGuard is the rules of one api_scraper_guard.
type ScraperGuard struct {
	// Name keeps the requests that different guards see apart.
	Name string
	Sanctions
	Metronome Metronome
}
