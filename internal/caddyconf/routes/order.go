package routes

import (
	"cmp"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// Traits are what CheckOrder needs to know of one of our handlers.
type Traits struct {
	// Paths are the patterns that the handler matches by itself.
	Paths       []string
	NeedsCaller bool
	// RefusesStrangers is for an api_auth with no public path, and SignsIn for pages that strangers must reach.
	RefusesStrangers, SignsIn bool
}

// CheckOrder warns of Caddy's directives that run before ours and make them miss
// requests, and of our directives that need an api_auth and have none before them.
func CheckOrder(
	srv *caddyhttp.Server, warnings *caddyconf.Warnings, traitsOf func(caddyhttp.MiddlewareHandler) Traits,
) {
	c := orderCheck{srv, warnings, traitsOf}
	c.routes(srv.Routes, &passed{}, scope{})
	if srv.Errors != nil {
		identified := slices.ContainsFunc(handlersIn(srv.Routes), func(h caddyhttp.MiddlewareHandler) bool {
			return nameOf(h) == "api_auth"
		})
		c.routes(srv.Errors.Routes, &passed{identified: identified}, scope{})
	}
}

type orderCheck struct {
	server   *caddyhttp.Server
	warnings *caddyconf.Warnings
	traitsOf func(caddyhttp.MiddlewareHandler) Traits
}

// passed is what a request may have been through, at one place in the routes.
type passed struct {
	// limited is set after an api_limit or api_guard, and unlimitedLogin by a basic_auth
	// that had neither before it.
	limited, unlimitedLogin bool
	// identified is set after an api_auth, and closed after an api_auth that no stranger can have got past.
	identified, closed bool
	rewrites           []pathRewrite
	// cached has the path patterns of each cache so far.
	cached []string
	// defaultsCaching is set after a header directive that gives Cache-Control a default.
	defaultsCaching bool
}

func (p *passed) branch() *passed {
	branch := *p
	branch.rewrites, branch.cached = slices.Clone(p.rewrites), slices.Clone(p.cached)
	return &branch
}

func (p *passed) join(branch *passed) {
	p.limited = p.limited || branch.limited
	p.unlimitedLogin = p.unlimitedLogin || branch.unlimitedLogin
	p.identified = p.identified || branch.identified
	p.defaultsCaching = p.defaultsCaching || branch.defaultsCaching
	p.cached = slices.Compact(slices.Sorted(slices.Values(slices.Concat(p.cached, branch.cached))))
	for _, r := range branch.rewrites {
		if !slices.ContainsFunc(p.rewrites, func(known pathRewrite) bool { return known.Rewrite == r.Rewrite }) {
			p.rewrites = append(p.rewrites, r)
		}
	}
}

// scope is what the routes around a handler say.
type scope struct {
	// paths are the patterns of the nearest path matcher.
	paths []string
	// missed is a pattern of one of those routes that a rewrite keeps from matching.
	missed string
	// invoked names the routes that are being invoked, which could invoke each other.
	invoked []string
}

func (c orderCheck) routes(routes caddyhttp.RouteList, p *passed, outer scope) {
	// Of the routes in a group, such as handle blocks, a request takes only one.
	group, beforeGroup := "", p
	for _, route := range routes {
		if route.Group == "" || route.Group != group {
			group, beforeGroup = route.Group, p.branch()
		}
		inner, branch := outer, beforeGroup.branch()
		if paths := pathsOf(route); len(paths) > 0 {
			inner.paths, inner.missed = paths, cmp.Or(outer.missed, branch.missed(paths))
		}
		for _, handler := range route.Handlers {
			c.handler(handler, branch, inner)
		}
		if !route.Terminal {
			p.join(branch)
			p.closed = p.closed || branch.closed && matchesAll(route)
		}
	}
}

func (c orderCheck) handler(handler caddyhttp.MiddlewareHandler, p *passed, s scope) {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		c.routes(h.Routes, p, s)
	case *caddyhttp.Invoke:
		if route := c.server.NamedRoutes[h.Name]; route != nil && !slices.Contains(s.invoked, h.Name) {
			s.invoked = append(slices.Clip(s.invoked), h.Name)
			c.routes(caddyhttp.RouteList{*route}, p, s)
		}
	case *rewrite.Rewrite:
		p.rewrites = append(p.rewrites, pathRewrite{h, s.paths})
	default:
		if isOurs(handler) {
			c.ours(handler, p, s)
		}
		c.caches(handler, p, s)
		c.cachingDefault(handler, p)
		p.unlimitedLogin = p.unlimitedLogin || nameOf(handler) == "authentication" && !p.limited
		for _, nested := range routesIn(handler) {
			c.routes(nested, p.branch(), s)
		}
	}
}

func (c orderCheck) ours(handler caddyhttp.MiddlewareHandler, p *passed, s scope) {
	name, traits := nameOf(handler), c.traitsOf(handler)
	p.identified = p.identified || name == "api_auth"
	p.closed = p.closed || traits.RefusesStrangers
	if traits.NeedsCaller && !p.identified {
		c.warnings.Add("no api_auth runs before %[1]s, which needs to know the caller, and so answers 500; "+
			"add api_auth to the same block as %[1]s, and in a route, above it", name)
	}
	if traits.SignsIn {
		c.pages(name, p, s)
		return
	}
	if name == "api_limit" || name == "api_guard" {
		p.limited = true
		if p.unlimitedLogin {
			c.warnings.Add("basic_auth runs before %s, so wrong passwords are not limited; set the order with: "+
				"route { api_guard { login /* { username basic } }; "+
				"api_limit <n> <window> { by ip }; basic_auth { ... } }", name)
		}
	}
	if s.missed != "" {
		c.warnings.Add("try_files, rewrite or uri changes the path before %s runs, "+
			"so the matcher %s misses those requests; "+
			"match the path that the client sent, with: @original vars_regexp "+
			"{http.request.orig_uri.path} %s", name, s.missed, pathRegexp(s.missed))
	}
	if missed := p.missed(traits.Paths); missed != "" {
		c.warnings.Add("try_files, rewrite or uri changes the path before %[1]s runs, "+
			"so its path %[2]s misses those requests; "+
			"set the order with: route { %[1]s { ... }; try_files ... }", name, missed)
	}
}

func (c orderCheck) pages(name string, p *passed, s scope) {
	if p.closed {
		c.warnings.Add("api_auth runs before %[1]s, so its sign-in page gets 401; "+
			"write %[1]s in the same block as api_auth, and in a route, above it", name)
	}
	if s.missed != "" {
		c.warnings.Add("try_files, rewrite or uri changes the path before %[1]s runs, "+
			"so its pages cannot be reached; "+
			"set the order with: route { %[1]s ...; try_files ... }", name)
	}
}

// missed returns the first of some patterns that a rewrite keeps from matching, or "".
func (p *passed) missed(patterns []string) string {
	for _, pattern := range patterns {
		if slices.ContainsFunc(p.rewrites, func(r pathRewrite) bool { return r.hides(pattern) }) {
			return pattern
		}
	}
	return ""
}
