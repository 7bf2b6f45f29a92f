package money

import (
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestCreditsAreShownAsExactMoney(t *testing.T) {
	for _, tc := range []struct {
		amount, currency string
		credits          int64
		want             string
	}{
		{"0.000001", "USD", 5_000_000, "$5.00"},
		{"0.001", "usd", 2, "$0.002"},
		{"0.001", "EUR", -1_234_567_890, "-€1,234,567.89"},
		{"0.5", "JPY", 3000, "¥1,500"},
		{"1", "KWD", 1, "1.000 KWD"},
		{"0.01", "ZWG", 0, "0.00 ZWG"},
		{"0.000000000001", "USD", 9_000_000_000_000_001, "$9,000.000000000001"},
	} {
		c, err := NewCredit(tc.amount, tc.currency)
		testrig.Must(t, err)
		testrig.Equal(t, "the money", c.Format(tc.credits), tc.want)
		credits, err := c.Credits(c.Decimal(tc.credits))
		testrig.Must(t, err)
		testrig.Equal(t, "the credits again", credits, tc.credits)
	}
	testrig.Equal(t, "with no worth", (*Credit)(nil).Format(5000), "5000")
}

func TestBadMoneyIsRefused(t *testing.T) {
	for _, amount := range []string{"0", "0.00", "-1", "1e-3", "0,001", "$1", ""} {
		_, err := NewCredit(amount, "USD")
		testrig.Fails(t, err, "such as 0.001")
	}
	_, err := NewCredit("1", "$")
	testrig.Fails(t, err, "such as USD")
	_, err = (&Credit{Amount: "0.01", Currency: "USD"}).Credits("0.005")
	testrig.Fails(t, err, "not a whole number of credits")
}
