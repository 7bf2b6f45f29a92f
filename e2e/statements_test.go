package e2e

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// monthsAgo returns a month as the API writes it.
func monthsAgo(n int) string {
	now := time.Now().UTC()
	return time.Date(now.Year(), now.Month()-time.Month(n), 1, 0, 0, 0, 0, time.UTC).Format(ops.MonthLayout)
}

// adminGet reads a path of the admin API, and returns a success.
type adminGet func(path string) *rig.Response

func getterOf(c *rig.Caddy) adminGet {
	return func(path string) *rig.Response { return c.Admin("GET", path, "").Want(200) }
}

// statementOf returns zeros for an account that is left out of a month.
func statementOf(get adminGet, account, month string) ops.Statement {
	var page ops.Statements
	get("statements?month=" + month + "&account=" + url.QueryEscape(account)).Decode(&page)
	if len(page.Items) == 0 {
		return ops.Statement{}
	}
	return page.Items[0]
}

// auditStatements checks an account's statements from some months ago on: each adds up and opens with the closing
// before it, and the last closes with the balance. It returns the account's usage, and what expired in those months.
func auditStatements(t *testing.T, get adminGet, account string, months int) (u ops.Usage, expired int64) {
	t.Helper()
	var present ops.Statement
	rig.Eventually(t, account+"'s statement closes with its balance", func() bool { // credits can expire meanwhile
		get("accounts/" + account + "/usage").Decode(&u)
		present = statementOf(get, account, monthsAgo(0))
		return present.Closing == u.Credits+u.Held
	})
	statements := []ops.Statement{present}
	for ago := 1; ago <= months; ago++ {
		statements = append(statements, statementOf(get, account, monthsAgo(ago)))
	}
	for i, s := range statements {
		if s.Closing != s.Opening+s.Bought+s.Given-s.TakenBack-s.Spent-s.Expired {
			t.Errorf("a statement does not add up: %+v", s)
		}
		if i > 0 && s.Closing != statements[i-1].Opening {
			t.Errorf("%s's closing is not the next opening: %+v, then %+v", account, s, statements[i-1])
		}
		expired += s.Expired
	}
	return u, expired
}

func sealedExport(lines string) string {
	text := `{"tollgate_export":1}` + "\n" + lines
	return fmt.Sprintf("%s{\"sha256\":\"%x\"}\n", text, sha256.Sum256([]byte(text)))
}

var statementsConfig = rig.Config{
	App: `credit 0.001 USD; key acme sk_live_acme; plan default { quota 2 month }
		plan basic { quota 2 month }; plan pro { quota 2 month; stripe_price price_pro }`,
	Site: "api_console /console/*; api_auth; api_meter 3; PROXY",
}

func TestStatementsOfAMonth(t *testing.T) {
	awayFromMidnight()
	rig.EveryStore(t, func(t *testing.T, store string) {
		config := statementsConfig
		config.Store = store
		c := rig.StartCaddy(t, config)
		c.Admin("PUT", "accounts/acme", `{"plan": "basic"}`).Want(200)
		c.Admin("POST", "accounts/acme/credits", `{"id": "gift", "amount": 5000}`).Want(200)
		c.Admin("POST", "accounts/acme/credits", `{"id": "oops", "amount": -1000}`).Want(200)
		c.Do(request{Key: "sk_live_acme"}).Want(200)
		soon := time.Now().Add(1500 * time.Millisecond).Format(time.RFC3339Nano)
		c.Admin("POST", "accounts/acme/credits", `{"id": "promo", "amount": 70, "expires_at": "`+soon+`"}`).Want(200)
		c.Admin("PATCH", "accounts/acme", `{"plan": "pro"}`).Want(200)
		c.Admin("POST", "accounts/=1+1/credits", `{"id": "debt", "amount": -5}`).Want(200)

		get, month := getterOf(c), monthsAgo(0)
		rig.Eventually(t, "the promotion expires", func() bool { return statementOf(get, "acme", month).Expired > 0 })
		auditStatements(t, get, "acme", 1)
		get("statements").WantBody(`"plans":["basic","pro"]`, `"credit":{"amount":"0.001","currency":"USD"}`)
		file := c.Tollgate("statements", "--csv")
		rig.Contains(t, file, "closing,from_quota,postpaid,currency,opening_money,",
			"\n'=1+1,"+month+",default,0,0,0,5,0,0,-5,0,0,USD,0.00,0.00,0.00,0.005,0.00,0.00,-0.005,",
			"\nacme,"+month+",basic pro,0,0,5070,1000,1,70,3999,2,0,USD,0.00,0.00,5.07,1.00,")
		table := c.Tollgate("statements", "--month", month, "--account", "acme")
		rig.Contains(t, table, "TAKEN BACK", "basic,pro", "$3.999")
		rig.Lacks(t, table, "=1+1")
		rig.Contains(t, c.Tollgate("statements", "--json"), `"closing":3999`, `], "credit": {"amount":"0.001"`)
		operator := c.SignIn("console_link")
		operator.Get("/console/statements").Want(200).WantBody("$3.999", "basic, pro")
		rig.Equal(t, "the console's file", operator.Get("/console/statements.csv").Want(200).Body, file)
		operator.Get("/console/statements.csv?month=x").Want(400)
		for _, bad := range []string{"", "2030", "2020-13", "2020-1", "2020-01-01", "0001-01"} {
			c.Admin("GET", "statements?month="+bad, "").Want(400).WantBody("month")
		}
		c.Admin("GET", "statements?month="+monthsAgo(-1), "").Want(400).WantBody("has not begun")

		imported := rig.StartCaddy(t, statementsConfig)
		imported.Admin("POST", "import", get("export").Body).Want(200)
		rig.Equal(t, "the file after an import", imported.Tollgate("statements", "--csv"), file)
	})
}

func TestPagesOfStatementsAreWholeAndBounded(t *testing.T) {
	t.Parallel()
	awayFromMidnight()
	var ledgers strings.Builder
	var want []string
	for i := range 9100 {
		account, month := fmt.Sprintf("a%04d", i), monthsAgo(1)
		if i < 3 || i > 9095 {
			month = monthsAgo(0)
			want = append(want, account)
		}
		fmt.Fprintf(&ledgers, `{"ledger":{"account":%q,"credits":0,"usage":{"%s":{"quota":1}}}}`+"\n",
			account, strings.Replace(month, "-", "", 1))
	}
	c := rig.StartCaddy(t, statementsConfig)
	c.Admin("POST", "import", sealedExport(ledgers.String())).Want(200)
	var got []string
	var sizes []int
	for cursor := ""; len(sizes) < 10; {
		var page ops.Statements
		c.Admin("GET", "statements?limit=2&cursor="+cursor, "").Want(200).Decode(&page)
		sizes = append(sizes, len(page.Items))
		for _, s := range page.Items {
			got = append(got, s.Account)
			rig.Equal(t, "plans with no record", fmt.Sprint(s.Plans), "[default]")
		}
		cursor = page.Next
		if cursor == "" {
			break
		}
		c.Admin("GET", "statements?month="+monthsAgo(1)+"&cursor="+cursor, "").Want(400).WantBody("cursor")
	}
	rig.Equal(t, "accounts", fmt.Sprint(got), fmt.Sprint(want))
	rig.Equal(t, "sizes of the pages", fmt.Sprint(sizes), "[2 1 2 2]")
	file := c.Tollgate("statements", "--month", monthsAgo(1), "--csv")
	rig.Equal(t, "lines", strings.Count(file, "\n"), 1+9100-len(want))
	download := c.SignIn("console_link").Get("/console/statements.csv?month=" + monthsAgo(1)).Want(200)
	rig.Equal(t, "the console has the same file", download.Body == file, true)
}

func TestMonthsOfTheReleaseHaveStatements(t *testing.T) {
	t.Parallel()
	written, now := readFacts(t).WrittenAt.UTC(), time.Now().UTC()
	months := 12*(now.Year()-written.Year()) + int(now.Month()-written.Month())
	for name, files := range fixtureStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			option, _ := storeIn(t, kindOfFixture(name), unpackFixtures(t, files...))
			c := newFixtureNode(t, option)
			c.Start()
			get, month := getterOf(c), written.Format(ops.MonthLayout)
			var page ops.Statements
			get("statements?month=" + month).Decode(&page)
			var bought int64
			for _, s := range page.Items {
				if s.Account != leaver {
					auditStatements(t, get, s.Account, months+1)
				}
				bought += s.Bought
			}
			rig.Equal(t, "a purchase is told by its note", bought > 0, true)
			s := statementOf(get, "subscriber", month)
			got := fmt.Sprint(s.Plans, s.Bought, s.TakenBack, s.Spent, s.FromQuota, s.Postpaid)
			rig.Equal(t, "the subscriber's statement", got, "[pro] 10 3 7 14 7")
		})
	}
}

func TestGrantsOfTheFirstReleaseOpenEveryMonth(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, statementsConfig)
	c.Admin("POST", "import", string(readFile(t, "testdata/formats/1/redis.jsonl"))).Want(200)
	get := getterOf(c)
	var page ops.Statements
	get("statements?month=2001-01").Decode(&page)
	rig.Equal(t, "a month before all usage has statements", len(page.Items) > 0, true)
	for _, s := range page.Items {
		rig.Equal(t, s.Account+"'s closing", s.Closing, s.Opening)
		auditStatements(t, get, s.Account, 1)
	}
}
