package bench

import (
	"fmt"
	"strings"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func questionsOfStatements(b *testing.B, c *rig.Caddy, accounts int) []question {
	page := func(query, want string) func() {
		return func() { c.Admin("GET", "statements"+query, "").Want(200).WantBody(want) }
	}
	return []question{
		{"a page of 100 statements", page("", "account-0")},
		{"a page of 1,000 statements", page("?limit=1000", "account-0")},
		{"a page of a month with no statements", page("?month=2001-01", `"items":[]`)},
		{"all statements as CSV", func() {
			rig.Equal(b, "lines", strings.Count(c.Tollgate("statements", "--csv"), "\n"), 1+accounts)
		}},
	}
}

// BenchmarkStatements is BenchmarkReports for statements.
func BenchmarkStatements(b *testing.B) {
	const accounts = 100_000
	upstream, export := startNginx(b), exportWithUsage(accounts, time.Now().UTC())
	for _, store := range stores {
		b.Run(store.name, func(b *testing.B) {
			option, server := store.start(b)
			c := startCaddy(b, upstream, rig.Config{
				Store: option,
				App:   "key account-0 k; credit 0.001 USD; plan default { postpaid }",
				Site:  "api_auth; api_meter; " + proxy,
			})
			defer c.Stop()
			if server != nil {
				server.Do("config", "set", "auto-aof-rewrite-percentage", 0) // a rewrite would take a core
			}
			_, err := c.Pipe(export, "tollgate", "import")
			rig.Must(b, err)
			if server != nil {
				storeResponses(server, 1_000_000)
			}
			for _, q := range questionsOfStatements(b, c, accounts) {
				took, slowest := timeQuestion(c, q)
				fmt.Printf("%s, %s: %.2f s, the slowest request %d ms\n",
					store.name, q.name, took.Seconds(), slowest.Milliseconds())
			}
		})
	}
}
