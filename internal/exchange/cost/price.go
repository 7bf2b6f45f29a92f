package cost

import (
	"cmp"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Price is the credits that one token of each kind costs.
type Price struct{ input, output, cacheRead, cacheWrite *big.Rat }

var one = big.NewRat(1, 1)

// ParsePrice reads decimals. An empty price for the cache means the price of input.
func ParsePrice(input, output, cacheRead, cacheWrite string) (Price, error) {
	var rates [4]*big.Rat
	for i, text := range []string{input, output, cmp.Or(cacheRead, input), cmp.Or(cacheWrite, input)} {
		var ok bool
		rates[i], ok = parseDecimal(text)
		if !ok {
			return Price{}, fmt.Errorf("%q is not a number of credits for one token, such as 3 or 0.25", text)
		}
	}
	return Price{input: rates[0], output: rates[1], cacheRead: rates[2], cacheWrite: rates[3]}, nil
}

// of returns what some tokens cost together, rounded up once.
func (p Price) of(u ledger.Usage) int64 {
	var sum, term big.Rat
	add := func(tokens int64, rate *big.Rat) {
		if tokens > 0 {
			term.SetInt64(tokens)
			term.Mul(&term, rate)
			sum.Add(&sum, &term)
		}
	}
	add(u.Input, p.input)
	add(u.Output, p.output)
	add(u.CacheRead, p.cacheRead)
	add(u.CacheWrite, p.cacheWrite)
	return roundUp(&sum, ledger.MaxCost)
}

// most returns the most that so many tokens can cost, whatever the cache does.
func (p Price) most(input, output int64) int64 {
	p.input = slices.MaxFunc([]*big.Rat{p.input, p.cacheRead, p.cacheWrite}, (*big.Rat).Cmp)
	return p.of(ledger.Usage{Input: input, Output: output})
}

// Prices are by a model's name, or by the start of a name and an asterisk. The keys are in lower case, since
// some servers take a name in any case.
type Prices map[string]Price

// Add gives the models that match a pattern a price.
func (ps Prices) Add(pattern string, p Price) error {
	if strings.Contains(strings.TrimSuffix(pattern, "*"), "*") {
		return fmt.Errorf("%q can have an asterisk only at its end", pattern)
	}
	if _, taken := ps[lower(pattern)]; taken {
		return fmt.Errorf("%s is given twice, in different letter cases", pattern)
	}
	ps[lower(pattern)] = p
	return valid.ID("a model", pattern)
}

func lower(text string) string { return strings.ToLower(strings.ToUpper(text)) }

// of returns the price of the name itself, or else the price of its longest prefix.
// With no prices, every token costs 1.
func (ps Prices) of(model string) (Price, bool) {
	if len(ps) == 0 {
		return Price{input: one, output: one, cacheRead: one, cacheWrite: one}, true
	}
	model = lower(model)
	p, ok := ps[model]
	for n := len(model); !ok && n >= 0; n-- {
		p, ok = ps[model[:n]+"*"]
	}
	return p, ok
}
