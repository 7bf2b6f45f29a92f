package routes

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

func pathsOf(route caddyhttp.Route) (paths []string) {
	for _, set := range route.MatcherSets {
		for _, matcher := range set {
			switch m := matcher.(type) {
			case *caddyhttp.MatchPath:
				paths = append(paths, *m...)
			case *caddyhttp.MatchPathRE:
				// Of a regular expression, only a fixed start can be judged.
				if _, rest, anchored := strings.Cut(m.Pattern, "^/"); anchored {
					paths = append(paths, "/"+rest[:strings.IndexAny(rest+"$", `\.+*?()|[{$`)]+"*")
				}
			}
		}
	}
	return paths
}

// pathRewrite is a rewrite, and the patterns of the paths that it applies to, if it has any.
type pathRewrite struct {
	*rewrite.Rewrite
	paths []string
}

// hides reports whether a request that matches a pattern may no longer do so after the
// rewrite. A pattern that matches what the rewrite gives was written for that.
func (r pathRewrite) hides(pattern string) bool {
	stem := stemOf(pattern)
	if pattern == "*" || pattern == "/*" || len(r.paths) > 0 && !overlapsAny(r.paths, stem) {
		return false
	}
	if prefix := strings.Trim(r.StripPathPrefix, "/"); prefix != "" && strings.HasPrefix(stem, "/"+prefix+"/") {
		return true
	}
	target, _, _ := strings.Cut(r.URI, "?")
	fixed, _, hasPlaceholder := strings.Cut(target, "{")
	switch {
	case target == "", strings.HasPrefix(target, "{http.request.uri"):
		return false // the path stays, or only grows
	case hasPlaceholder:
		return len(fixed) <= 1 || !overlap(stem, fixed)
	case stem == pattern:
		return target != pattern
	default:
		return !strings.HasPrefix(target, stem)
	}
}

// stemOf returns what a pattern has before its first wildcard.
func stemOf(pattern string) string {
	stem, _, _ := strings.Cut(pattern, "*")
	return stem
}

func overlap(a, b string) bool { return strings.HasPrefix(a, b) || strings.HasPrefix(b, a) }

// overlapsAny reports whether a path that starts with stem could match any of the patterns.
func overlapsAny(patterns []string, stem string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return overlap(stemOf(pattern), stem) })
}

// pathRegexp returns a regular expression that, like a path matcher, ignores letter
// case and doubled slashes.
func pathRegexp(pattern string) string {
	return "(?is)^" + strings.NewReplacer(`\*`, ".*", "/", "/+").Replace(regexp.QuoteMeta(pattern)) + "$"
}
