// The driver is slow to compile, and adds nothing to a run with the race detector.
//go:build !race

package e2e

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/chromedp"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// browser is a Chromium that can reach only loopback.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.NoSandbox,
		chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
	)...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	rig.Must(b.t, chromedp.Do(b.ctx, steps...))
}

// await waits until the page has loaded, and has some text. It returns all of that.
func (b browser) await(text string) (page string) {
	b.t.Helper()
	rig.Eventually(b.t, "the page says "+text, func() bool {
		const script = `document.readyState === "complete" ? document.body.innerText : ""`
		page, _ = chromedp.Run(b.ctx, chromedp.Evaluate[string](script)) // which fails between pages
		return strings.Contains(page, text)
	})
	return page
}

// click clicks on what a CSS selector finds, and awaits the page that follows.
func (b browser) click(selector, text string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
	b.await(text)
}

// signIn follows a new link from the admin API.
func (b browser) signIn(c *rig.Caddy, route, text string) {
	b.t.Helper()
	var link ops.Link
	c.Admin("POST", route, "").Want(200).Decode(&link)
	_ = chromedp.Do(b.ctx, chromedp.Navigate(link.URL)) // which the page's own form can interrupt
	b.await(text)
}

func TestCustomerAndOperatorInABrowser(t *testing.T) {
	t.Parallel()
	c, _ := startPages(t, rig.Embedded, "")
	c.Admin("PUT", "accounts/buyer", "").Want(200)
	b := startBrowser(t)
	b.do(chromedp.EmulateViewport(390, 800))
	var violations atomic.Int64
	rig.Must(t, chromedp.Listen(b.ctx, func(event any) {
		if entry, ok := event.(*log.EventEntryAdded); ok && entry.Entry.Source == "security" {
			violations.Add(1)
		}
	}))

	b.signIn(c, "accounts/buyer/portal_link", "Make an API key")
	b.click(`nav a[href$="/keys"]`, "No keys yet")
	b.do(chromedp.SendKeys(chromedp.CSS(`input[name="name"]`), hostile), chromedp.DoubleClick(chromedp.CSS("#create")))
	call := request{Key: secretKey.FindString(b.await("not shown again"))}
	b.click(`[data-copy="secret"]`, "Copied")
	c.Do(call).Want(200)
	c.Do(call).Want(200)
	refused := c.Do(call).WantCode(402, "quota_exhausted")

	b.click(`nav a[href$="/portal/"]`, "The quota is used up")
	b.click(".banner a", "Add credits")
	b.click(`button[name="pack"]`, "Pay")
	b.click("#pay", "Bought through Stripe")
	c.Do(call).Want(200).WantHeader("X-Credits-Remaining", "9")

	b.click(`nav a[href$="/keys"]`, hostile)
	overflows, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("document.documentElement.scrollWidth > innerWidth"))
	rig.Must(t, err)
	rig.Equal(t, "the page is wider than a phone", overflows, false)
	b.click(`td > [popovertarget^="revoke"]`, "cannot be undone")
	b.click(":popover-open .danger", "is revoked")
	c.Do(call).Want(401)

	b.signIn(c, "console_link", "Used the most")
	b.click(`nav a[href$="/refusals"]`, "Request ID")
	b.do(chromedp.SendKeys(chromedp.CSS(`input[name="request_id"]`), refused.Header.Get("X-Request-Id")+"\r"))
	rig.Eventually(t, "only that refusal is listed", func() bool {
		return !strings.Contains(b.await("quota_exhausted"), "api_key_revoked")
	})
	b.click("td a", "Erase this account")
	rig.Equal(t, "what the content policy has blocked", violations.Load(), 0)
	rig.Lacks(t, c.Log(), "sign-in#", call.Key)
}
