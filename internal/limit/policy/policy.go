// Package policy decides which limits apply to a caller, and whom they count.
package policy

import (
	"fmt"
	"net/netip"
	"reflect"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// By is what a rule counts requests by.
type By string

// The ways to count. Each is also the kind of the subjects that it gives.
const (
	ByCaller  By = ""
	ByKey     By = "key"
	ByAccount By = "account"
	ByIP      By = "ip"
	ByGlobal  By = "global"
	ByValue   By = "value"

	byPlan   By = "plan"
	byPerson By = "person"
)

var typeLimits = map[auth.Type][]limit.Limit{
	auth.Secret:      {{Requests: 1000, Window: time.Minute}},
	auth.JWT:         {{Requests: 500, Window: time.Minute}},
	auth.Session:     {{Requests: 500, Window: time.Minute}},
	auth.Publishable: {{Requests: 100, Window: time.Minute}},
	auth.Anonymous:   {{Requests: 100, Window: time.Minute}},
}

// HasDefaultLimit reports whether t is a type that a Rule's Defaults can name.
func HasDefaultLimit(t auth.Type) bool { return typeLimits[t] != nil }

// Rule is one named way of limiting requests.
type Rule struct {
	Name string
	By   By
	// ValueNamesAccount says that the placeholder of ByValue has the account in it. Any other placeholder can
	// stand for something that all callers share, and its limit holds for all of them together.
	ValueNamesAccount bool
	// Limits, if any, apply to every caller in place of their own.
	Limits []limit.Limit
	// Defaults replace the limits of callers who have none but their type's.
	Defaults map[auth.Type][]limit.Limit
	// InFlight, unless zero, is how many requests can run at once.
	InFlight int64
}

// NeedsCaller reports whether the rule says nothing but "the caller's own limit".
func (r *Rule) NeedsCaller() bool {
	return r.By == ByCaller && len(r.Limits) == 0 && len(r.Defaults[auth.Anonymous]) == 0
}

// Rules are the rules of one config.
type Rules []*Rule

// Add refuses a rule that differs from another of its name, since they share counters.
func (rules *Rules) Add(rule *Rule) error {
	for _, other := range *rules {
		switch {
		case other.Name != rule.Name:
		case reflect.DeepEqual(other, rule):
			return nil
		default:
			return fmt.Errorf("two api_limit directives are named %q but have different limits, defaults, "+
				"in_flight or by: make those the same, or rename one", rule.Name)
		}
	}
	*rules = append(*rules, rule)
	return nil
}

// Party is all that a rule can count a request by.
type Party struct {
	Caller *auth.Caller
	Plan   *plan.Plan
	// IP is the client's address, as text.
	IP string
	// Value is the rule's placeholder, for ByValue.
	Value string
}

// Apply returns the limits that the rule puts on a party, and whom they count.
func (r *Rule) Apply(p Party) (limit.Subject, []limit.Limit) {
	limits, fromPlan := r.limits(p)
	return r.subject(p, fromPlan), limits
}

// Slots returns the slots that a party needs, with no token or lease: the rule's own, and its plan's.
// A zero slot is not needed.
func (r *Rule) Slots(p Party) (slots [2]limit.Slot) {
	if r.InFlight > 0 {
		slots[0] = limit.Slot{Counter: limit.NewCounter(r.Name, r.subject(p, false)), Capacity: r.InFlight}
	}
	if p.Plan.InFlight > 0 {
		// The plan's slots are the account's, so all rules share them, and a rule that counts many
		// accounts together does not divide them among the accounts.
		var ofPlan Rule
		if r.By == ByKey || r.By == ByAccount {
			ofPlan.By = r.By
		}
		slots[1] = limit.Slot{Counter: limit.NewCounter("", ofPlan.subject(p, true)), Capacity: p.Plan.InFlight}
	}
	return slots
}

// subject keeps publishable keys out of the counts that an account's credentials share. Any visitor
// has such a key, and could otherwise use up what the account's own servers need.
func (r *Rule) subject(p Party, fromPlan bool) limit.Subject {
	s := r.countedAs(p, fromPlan)
	ofAccount := CountsAccount(s) || r.ValueNamesAccount && By(s.Kind) == ByValue
	s.Publishable = ofAccount && p.Caller.Type == auth.Publishable
	return s
}

func (r *Rule) countedAs(p Party, fromPlan bool) limit.Subject {
	c := p.Caller
	switch {
	case r.By == ByGlobal:
		return subject(ByGlobal, "", "")
	case r.By == ByValue && p.Value != "":
		return subject(ByValue, "", p.Value)
	case r.By == ByIP || !c.Known():
		return subject(ByIP, "", Network(p.IP))
	case r.By == ByAccount:
		return subject(ByAccount, "", c.Account.ID)
	case fromPlan && r.By != ByKey:
		// Otherwise more keys would buy more requests.
		return subject(byPlan, string(c.Environment), c.Account.ID)
	case c.Key != nil:
		return subject(ByKey, "", c.Key.LimitID())
	default:
		return subject(byPerson, c.Account.ID, c.Subject)
	}
}

func (r *Rule) limits(p Party) (limits []limit.Limit, fromPlan bool) {
	switch {
	case len(r.Limits) > 0:
		return r.Limits, false
	case r.InFlight > 0 && len(r.Defaults) == 0 && (r.By == ByGlobal || r.By == ByIP || r.By == ByValue):
		return nil, false // one caller's own limit is not meant for all who are counted with it
	case len(p.Caller.Limits) > 0:
		return p.Caller.Limits, false
	case len(p.Plan.Limits) > 0:
		return p.Plan.Limits, true
	case len(r.Defaults[p.Caller.Type]) > 0:
		return r.Defaults[p.Caller.Type], false
	default:
		return typeLimits[p.Caller.Type], false
	}
}

func subject(by By, qualifier, value string) limit.Subject {
	return limit.Subject{Kind: string(by), Qualifier: qualifier, Value: value}
}

// CountsAccount reports whether a subject stands for a whole account.
func CountsAccount(s limit.Subject) bool { return By(s.Kind) == ByAccount || By(s.Kind) == byPlan }

// Network returns what an address is counted as: itself for IPv4, and its /64
// for IPv6, where one host has that many addresses to choose from. Clients with
// no address, on a unix socket, count as one.
func Network(ip string) string {
	addr, err := netip.ParseAddr(ip)
	switch {
	case err != nil:
		return ""
	case addr.Is4():
		return ip
	case addr.Is4In6():
		return addr.Unmap().String()
	default:
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
}
