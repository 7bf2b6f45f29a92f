package stripe

import (
	"context"
	"fmt"
	"math"
	"math/big"
	"strings"
)

// These currencies have no smaller unit in Stripe, or one of a thousandth.
const (
	wholeCurrencies      = "bif clp djf gnf jpy kmf krw mga pyg rwf ugx vnd vuv xaf xof xpf"
	thousandthCurrencies = "bhd jod kwd omr tnd"
)

// Describe returns what a price costs, for people to read, such as "49.00 USD a month". It is empty for a
// price with no single amount.
func (c *Client) Describe(ctx context.Context, name string) (string, error) {
	p, err := c.price(ctx, name)
	if err != nil || p.UnitAmount == nil || len(p.Currency) != len("usd") || p.metered() {
		return "", err
	}
	decimals := 2
	if strings.Contains(wholeCurrencies, p.Currency) {
		decimals = 0
	} else if strings.Contains(thousandthCurrencies, p.Currency) {
		decimals = 3
	}
	amount := big.NewRat(*p.UnitAmount, int64(math.Pow10(decimals)))
	text := amount.FloatString(decimals) + " " + strings.ToUpper(p.Currency)
	switch r := p.Recurring; {
	case r.Count > 1:
		return fmt.Sprintf("%s every %d %ss", text, r.Count, r.Interval), nil
	case r.Interval != "":
		return text + " a " + r.Interval, nil
	default:
		return text, nil
	}
}
