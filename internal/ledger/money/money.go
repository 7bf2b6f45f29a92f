// Package money shows an amount of credits as what it is worth.
package money

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/currency"
)

// Credit is what one credit is worth. A nil *Credit shows credits as plain numbers.
type Credit struct {
	// Amount is a decimal, such as 0.001.
	Amount string `json:"amount"`
	// Currency is a code of ISO 4217, such as USD.
	Currency string `json:"currency"`
}

var (
	decimalPattern  = regexp.MustCompile(`^[0-9]{1,12}(\.[0-9]{1,12})?$`)
	currencyPattern = regexp.MustCompile(`^[A-Z]{3}$`)
	symbols         = map[string]string{"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}
)

// NewCredit checks an amount and a currency, whose code may be in any letter case.
func NewCredit(amount, code string) (*Credit, error) {
	c := &Credit{Amount: amount, Currency: strings.ToUpper(code)}
	if !decimalPattern.MatchString(amount) || strings.Trim(amount, "0.") == "" {
		return nil, fmt.Errorf("%q is not an amount above zero with at most 12 decimals, such as 0.001", amount)
	}
	if !currencyPattern.MatchString(c.Currency) {
		return nil, fmt.Errorf("%q is not a currency's code of three letters, such as USD", code)
	}
	return c, nil
}

// Decimal returns what some credits are worth, exactly, such as 5.00 or 0.002. It has the decimals that the
// currency usually has, and more if it needs them.
func (c *Credit) Decimal(credits int64) string {
	if c == nil {
		return strconv.FormatInt(credits, 10)
	}
	worth, ok := new(big.Rat).SetString(c.Amount)
	if !ok {
		return "?"
	}
	worth.Mul(worth, big.NewRat(credits, 1))
	needed, _ := worth.FloatPrec()
	return worth.FloatString(max(needed, c.usualDecimals()))
}

func (c *Credit) usualDecimals() int {
	unit, err := currency.ParseISO(c.Currency)
	if err != nil { // a currency that is newer than the table
		return 2
	}
	decimals, _ := currency.Standard.Rounding(unit)
	return decimals
}

// Format returns what some credits are worth, for people to read, such as $1,200.00 or 5.00 CHF.
func (c *Credit) Format(credits int64) string {
	if c == nil {
		return c.Decimal(credits)
	}
	digits, negative := strings.CutPrefix(c.Decimal(credits), "-")
	whole, _, _ := strings.Cut(digits, ".")
	for i := len(whole) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	text := digits + " " + c.Currency
	if symbol, known := symbols[c.Currency]; known {
		text = symbol + digits
	}
	if negative {
		return "-" + text
	}
	return text
}

// Credits is the reverse of Decimal. It fails unless the amount of money is a whole number of credits.
func (c *Credit) Credits(amount string) (int64, error) {
	worth, _ := new(big.Rat).SetString(c.Amount)
	if !decimalPattern.MatchString(strings.TrimPrefix(amount, "-")) || worth == nil || worth.Sign() == 0 {
		return 0, fmt.Errorf("%q is not an amount of %s, such as 5.00", amount, c.Currency)
	}
	credits, _ := new(big.Rat).SetString(amount)
	credits.Quo(credits, worth)
	if !credits.IsInt() || !credits.Num().IsInt64() {
		return 0, fmt.Errorf("%s %s is not a whole number of credits, which are worth %s each",
			amount, c.Currency, c.Format(1))
	}
	return credits.Num().Int64(), nil
}
