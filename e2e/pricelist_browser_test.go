//go:build !race

package e2e

import (
	"testing"

	"github.com/chromedp/chromedp"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestPriceListOnAPhone(t *testing.T) {
	t.Parallel()
	c := startPricedPages(t)
	c.Admin("PATCH", "accounts/acme", `{"limits": [{"requests": 100, "window": "1m"}]}`).Want(200)
	b := startBrowser(t)
	b.do(chromedp.EmulateViewport(390, 800))
	wantNoOverflow := func() {
		t.Helper()
		const script = "document.documentElement.scrollWidth > innerWidth"
		overflows, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](script))
		rig.Must(t, err)
		rig.Equal(t, "the page is wider than a phone", overflows, false)
	}

	b.signIn(c, "console_link", "Used the most")
	b.click("td a", "Its own terms")
	wantNoOverflow()
	c.Admin("PATCH", "accounts/acme", `{"features": ["agreed-meanwhile"]}`).Want(200)
	b.do(chromedp.SendKeys(chromedp.CSS(`input[name="cost_limits"]`), "50,000 per hour\r"))
	b.await("The change is saved")
	wantOwnTerms(t, c, `{"" "100/1m" "50000/1h" "agreed-meanwhile"}`)
	b.do(chromedp.SendKeys(chromedp.CSS(`input[name="money"]`), "12.50\r"))
	b.await("+$12.50")

	b.signIn(c, portalLink, "Usage by label")
	rig.Contains(t, b.await(formulaLabel), "of $50.00 in any hour", "agreed-meanwhile")
	wantNoOverflow()
	b.click(`nav a[href$="/billing"]`, "$1,200.00 in credits")
	wantNoOverflow()
}
