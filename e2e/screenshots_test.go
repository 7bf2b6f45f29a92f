//go:build screenshots

package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var everyPage = flag.String("every-page", "",
	"a directory for a screenshot of each page, light and dark, and on a phone")

// demoExport returns made-up accounts, and a month of their usage.
func demoExport() string {
	rng, now := rand.New(rand.NewPCG(1, 2)), time.Now().UTC()
	var text strings.Builder
	lines := json.NewEncoder(&text)
	text.WriteString(`{"tollgate_export":1}` + "\n")
	for i, name := range []string{"search", "mobile", "reports", "imports", "chatbot"} {
		id, plan := "demo-"+name, []string{"pro", "pro", "basic", "basic", ""}[i]
		record, _ := json.Marshal(account.Account{
			ID: id, Name: "Demo data, made up for this picture", Plan: plan, CreatedAt: now.AddDate(0, -3, -20),
		})
		book := backup.NewLedger(id, ledger.Balance{Credits: 18_400})
		cycle := ledger.Period(ledger.Anniversary(now.AddDate(0, -3, -20), now).Start)
		for ago := range 30 {
			day := now.AddDate(0, 0, -ago)
			used := int64((4200 - 55*ago + rng.IntN(700)) / (1 + 2*i))
			if day.Weekday()%6 == 0 {
				used = used * 3 / 5
			}
			usage := backup.Usage{CycleQuota: used}
			if ago > 20 && ago < 25 {
				usage = backup.Usage{Credits: used}
			} else if ago < 20 {
				book.Usage[cycle] = backup.Usage{Quota: book.Usage[cycle].Quota + used}
			}
			book.Usage[ledger.DayOf(day)] = usage
			book.Usage[ledger.DayOf(day).Month()] = backup.Usage{CycleQuota: 1, Credits: 1}
		}
		_ = lines.Encode(backup.Item{Document: &backup.Document{Table: "accounts", Name: id, Value: record}})
		_ = lines.Encode(backup.Item{Ledger: book})
	}
	return fmt.Sprintf("%s{\"sha256\":\"%x\"}\n", text.String(), sha256.Sum256([]byte(text.String())))
}

func (b browser) shoot(url, file, scheme string, width, height int64, scale float64) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(width, height, chromedp.EmulateScale(scale)))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	rig.Must(b.t, err)
	b.do(chromedp.Navigate(url))
	image, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	rig.Must(b.t, errors.Join(err, os.WriteFile(file, image, 0o600)))
}

// TestScreenshots writes those of the README. Run it with `make screenshots`.
func TestScreenshots(t *testing.T) {
	s := startStandIn(t)
	c := rig.StartCaddy(t, rig.Config{
		App: s.option("meter calls") + `plan default { quota 1000 month }
			plan basic { limit 600 1m; quota 25000 cycle; stripe_price price_basic }
			plan pro { limit 6000 1m; quota 100000 cycle; postpaid; stripe_price pro_monthly price_metered }
			pack small 50000 { stripe_price price_small }`,
		Site: `api_console /console/*
			api_portal /portal/* { title "Demo API"; docs_url https://example.com; scopes read write }
			api_limit; ` + shopSite,
	})
	c.Admin("POST", "import", demoExport()).Want(200)
	c.Admin("POST", "accounts/demo-search/credits", `{"id": "welcome", "amount": 500, "note": "Welcome"}`).Want(200)
	key := c.CreateKey(`{"account": "demo-search", "name": "Production", "scopes": ["read", "write"]}`)
	c.Admin("DELETE", "keys/"+c.CreateKey(`{"account": "demo-search", "name": "Old laptop"}`).ID, "").Want(200)
	c.Upstream.Drop("/v1/orders")
	c.Do(request{Path: "/v1/orders", Key: key.Secret, Idem: "order-1042"})
	c.Do(request{Path: "/v1/orders", Key: key.Secret, Idem: "order-1042"})

	b, site := startBrowser(t), "http://localhost:"+rig.Port(c.Addr)
	b.signIn(c, "accounts/demo-search/portal_link", "Quota left")
	b.signIn(c, "console_link", "Used the most")
	b.shoot(site+"/portal/", "../docs/images/portal.png", "light", 1200, 660, 1.5)
	b.shoot(site+"/console/", "../docs/images/console.png", "dark", 1200, 950, 1.5)
	if *everyPage == "" {
		return
	}
	for _, page := range strings.Fields(`portal/ portal/keys portal/billing portal/refusals portal/sign-in
		console/ console/accounts console/account?id=demo-search console/refusals
		console/attention console/blocks console/audit`) {
		name := filepath.Join(*everyPage, strings.NewReplacer("/", "-", "?id=demo-search", "").Replace(page))
		b.shoot(site+"/"+page, name+".light.png", "light", 1280, 720, 1)
		b.shoot(site+"/"+page, name+".dark.png", "dark", 1280, 720, 1)
		b.shoot(site+"/"+page, name+".phone.png", "light", 390, 800, 1)
	}
}
