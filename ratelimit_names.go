package tollgate

import (
	"crypto/sha256"
	"fmt"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
)

// bareRuleName is the name of an api_limit that has no settings.
const bareRuleName = "default"

// ruleSet holds the limit rules of one config. It is complete once that is provisioned.
type ruleSet struct {
	rules []*policy.Rule
	names nameMaker
}

// add refuses a rule that differs from another of its name: they share counters.
func (s *ruleSet) add(rule *policy.Rule) error {
	for _, other := range s.rules {
		switch {
		case other.Name != rule.Name:
		case reflect.DeepEqual(other, rule):
			return nil
		default:
			return fmt.Errorf("two api_limit directives are named %q but have different limits, defaults or by: make those the same, or rename one", rule.Name)
		}
	}
	s.rules = append(s.rules, rule)
	return nil
}

// nameFor names a handler that JSON config has left unnamed.
func (s *ruleSet) nameFor(ctx caddy.Context, h *RateLimit) string {
	if h.bare() {
		return bareRuleName
	}
	if s.names == nil {
		s.names = make(nameMaker)
	}
	// Servers are provisioned in no fixed order, so each counts for itself.
	var server string
	if srv, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		server = srv.Name()
	}
	return s.names.next(server + "\x00" + string(caddyconfig.JSON(h, nil)))
}

func (h *RateLimit) bare() bool { return string(caddyconfig.JSON(h, nil)) == "{}" }

// nameMaker names directives by their text and their place among identical ones,
// which are the same after a reload and on every node.
type nameMaker map[string]int

func (m nameMaker) next(text string) string {
	m[text]++
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x-%d", sum[:6], m[text])
}

// parseRateLimit names an unnamed directive here, where its matcher is known too.
func parseRateLimit(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	var words []string
	for h.Next() {
		words = append(words, h.Val())
	}
	h.Reset()

	const stateKey = "tollgate.limit_names"
	names, ok := h.State[stateKey].(nameMaker)
	if !ok {
		names = make(nameMaker)
		h.State[stateKey] = names
	}
	handler := new(RateLimit)
	return parseRoute(h, handler, func() {
		if handler.Name == "" && !handler.bare() {
			handler.Name = names.next(strings.Join(words, "\x00"))
		}
	})
}
