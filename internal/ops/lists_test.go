package ops_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// importUsage gives each account its usage on 1 January 2020, and on the day after.
func (f *fixture) importUsage(usage map[string][2]int64) {
	f.t.Helper()
	export := bytes.NewBufferString(`{"tollgate_export":1}` + "\n")
	for account, used := range usage {
		book := backup.NewLedger(account, ledger.Balance{})
		book.Usage[20200101] = backup.Usage{Credits: used[0]}
		book.Usage[20200102] = backup.Usage{Credits: used[1]}
		book.Usage[202001] = backup.Usage{Credits: used[0] + used[1]}
		rig.Must(f.t, json.NewEncoder(export).Encode(backup.Item{Ledger: book}))
	}
	fmt.Fprintf(export, "{\"sha256\":\"%x\"}\n", sha256.Sum256(export.Bytes()))
	summary, err := backup.Verify(bytes.NewReader(export.Bytes()))
	rig.Must(f.t, err)
	_, err = backup.Import(f.t.Context(), f.store, bytes.NewReader(export.Bytes()), summary, func(int) {})
	rig.Must(f.t, err)
}

func TestCursorOfTheRankingFollowsFromAndTo(t *testing.T) {
	f := newEmptyFixture(t)
	f.importUsage(map[string][2]int64{"a": {90, 1}, "b": {80, 2}, "c": {70, 3}})
	rank := func(day, cursor string) (row, next string) {
		page := must(f, f.RankUsage, operator, ops.RankUsageInput{
			DateRange: ops.DateRange{From: &day, To: &day},
			Paging:    ops.Paging{Limit: 1, Cursor: cursor},
		})
		return fmt.Sprint(page.Items[0].Account, " ", page.Items[0].Used), page.Next
	}
	first, cursor := rank("2020-01-01", "")
	second, _ := rank("2020-01-01", cursor)
	rig.Equal(t, "the first day", first+", "+second, "a 90, b 80")
	alone := must(f, f.RankUsage, operator, ops.RankUsageInput{Paging: ops.Paging{Cursor: cursor}})
	rig.Equal(t, "with the cursor alone", fmt.Sprint(len(alone.Items), " rows"), "2 rows")
	row, _ := rank("2020-01-02", cursor)
	rig.Equal(t, "the second day, under 90", row, "c 3")
}

// deadLetterStore has one dead letter for each sink.
type deadLetterStore struct{ ops.Store }

func (deadLetterStore) ListEvents(_ context.Context, _ outbox.Queue, after string, _ int) ([]outbox.Item, error) {
	if after >= "1" {
		return nil, nil
	}
	return []outbox.Item{{Position: "1"}}, nil
}

func TestCursorInASinkThatIsGoneSkipsNoOtherSinksDeadLetters(t *testing.T) {
	t.Parallel()
	service := ops.New(deadLetterStore{}, ops.Node{}, ops.Config{Sinks: []string{"hook"}}, time.Now)
	paging := ops.Paging{Cursor: base64.RawURLEncoding.EncodeToString([]byte("gone 7"))}
	page, err := service.ListDeadLetters(t.Context(), operator, ops.ListDeadLettersInput{Paging: paging})
	rig.Must(t, err)
	rig.Equal(t, "dead letters", len(page.Items), 1)
}

func TestInvoicesArePagedFromTheOwnToStripes(t *testing.T) {
	f := newFixture(t)
	link := ops.AccountChange{StripeCustomer: new("cus_1")}
	must(f, f.UpdateAccount, operator, ops.UpdateAccountInput{Account: "acme", Change: link})
	for _, n := range []string{"1", "2"} {
		paid := ops.InvoiceChange{Status: "paid"}
		must(f, f.PutInvoice, operator, ops.PutInvoiceInput{Account: "acme", Invoice: "own" + n, Change: paid})
		_, err := f.store.RecordStripeInvoice(t.Context(), "cus_1", "in_"+n, billing.InvoiceNews{})
		rig.Must(t, err)
	}
	for size := ops.PageSize(1); size <= 5; size++ {
		var listed []string
		for paging, more := (ops.Paging{Limit: size}), true; more; more = paging.Cursor != "" {
			page := must(f, f.ListInvoices, operator, ops.ListInvoicesInput{Account: "acme", Paging: paging})
			rig.Equal(t, "the page is too long", len(page.Items) > int(size), false)
			for _, inv := range page.Items {
				listed = append(listed, inv.ID)
			}
			paging.Cursor = page.Next
		}
		rig.Equal(t, fmt.Sprint("in pages of ", size), fmt.Sprint(listed), "[own1 own2 in_1 in_2]")
	}
}

func TestSessionIsListedUntilItExpires(t *testing.T) {
	f := newFixture(t)
	session := ops.NewSession{Account: "acme", Subject: "eve"}
	must(f, f.CreateSession, operator, ops.CreateSessionInput{NewSession: session})
	list := ops.ListSessionsInput{SessionFilter: ops.SessionFilter{Account: new("acme")}}
	f.pass(23 * time.Hour)
	rig.Equal(t, "sessions", len(must(f, f.ListSessions, operator, list).Items), 1)
	f.pass(time.Hour)
	rig.Equal(t, "sessions after a day", len(must(f, f.ListSessions, operator, list).Items), 0)
}
