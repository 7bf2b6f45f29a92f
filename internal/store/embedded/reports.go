package embedded

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// EachUsage implements ledger.Reports.
func (s *Store) EachUsage(ctx context.Context, periods []ledger.Period, each func(string, ledger.Tally)) error {
	return s.EachDaily(ctx, periods, func(account string, tallies []ledger.Tally) {
		var sum ledger.Tally
		for _, t := range tallies {
			sum.Add(t)
		}
		each(account, sum)
	})
}

// EachDaily implements ledger.Reports, for any periods.
func (s *Store) EachDaily(ctx context.Context, periods []ledger.Period, each func(string, []ledger.Tally)) error {
	tallies := make([]ledger.Tally, len(periods))
	return s.db.snapshot(func(v *view) error {
		for account := range v.accounts(tallyBucket) {
			clear(tallies)
			if err := readTallies(v, account, periods, tallies); err != nil {
				return err
			}
			if err := ctx.Err(); err != nil {
				return err
			}
			each(account, tallies)
		}
		return nil
	}, tallyBucket)
}

// readTallies reads an account's tally of each period, which are in order, to the same index of into. It
// reads on from each tally to the next, and seeks only to pass tallies that are not wanted.
func readTallies(v *view, account string, periods []ledger.Period, into []ledger.Tally) error {
	prefix := []byte(account + "\x00")
	for next := 0; next < len(periods); {
		first := tallyKey(account, periods[next])
		next = len(periods) // unless a tally that is not wanted comes first
		for key, value := range v.from(tallyBucket, string(first)) {
			if !bytes.HasPrefix(key, prefix) {
				break
			}
			period := ledger.Period(binary.BigEndian.Uint32(key[len(prefix):]))
			i, wanted := slices.BinarySearch(periods, period)
			if !wanted {
				next = i
				break
			}
			if err := cbor.Unmarshal(value, &into[i]); err != nil {
				return damagedRecord(tallyBucket, key, err)
			}
		}
	}
	return nil
}

// HasLedger implements ledger.Reports.
func (s *Store) HasLedger(_ context.Context, account string) (has bool, err error) {
	err = s.db.read(func(v *view) error {
		for range v.under(tallyBucket, account+"\x00", "") {
			has = true
			break
		}
		return nil
	})
	return has, err
}

// LedgerAccounts implements ledger.Reports.
func (s *Store) LedgerAccounts(_ context.Context, after string, n int) (accounts []string, err error) {
	buckets := []bucket{ledgerBucket, tallyBucket, grantBucket}
	err = s.db.snapshot(func(v *view) error {
		for _, b := range buckets {
			// Each key is an account, alone or with a NUL and more.
			last := after
			for range n {
				key, found := v.firstKey(b, last+"\x01")
				if !found {
					break
				}
				last, _, _ = strings.Cut(key, "\x00")
				accounts = append(accounts, last)
			}
		}
		return nil
	}, buckets...)
	slices.Sort(accounts)
	accounts = slices.Compact(accounts)
	return accounts[:min(len(accounts), max(n, 0))], err
}

// Histories implements ledger.Reports.
func (s *Store) Histories(ctx context.Context, accounts []string) ([]ledger.History, error) {
	histories := make([]ledger.History, len(accounts))
	err := s.db.snapshot(func(v *view) (err error) {
		for i, account := range accounts {
			histories[i], err = readHistory(v, account)
			if err := cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
		}
		return nil
	}, historyBuckets...)
	if err != nil {
		return nil, err
	}
	return histories, nil
}

// historyBuckets are the tallies, and all the buckets that readGrants reads.
var historyBuckets = []bucket{tallyBucket, grantBucket, noteBucket, sumBucket}

func readHistory(v *view, account string) (h ledger.History, err error) {
	h.Account = account
	prefix := account + "\x00"
	for key, value := range v.under(tallyBucket, prefix, "") {
		period := ledger.Period(binary.BigEndian.Uint32(key[len(prefix):]))
		if !period.IsMonth() {
			break // the months come first
		}
		var t ledger.Tally
		if err := cbor.Unmarshal(value, &t); err != nil {
			return h, damagedRecord(tallyBucket, key, err)
		}
		h.AddUsage(period, t)
	}
	h.Grants, err = readGrants(v, account)
	return h, err
}

// Grants implements ledger.Reports.
func (s *Store) Grants(_ context.Context, account string) (grants []ledger.Grant, err error) {
	err = s.db.snapshot(func(v *view) error {
		grants, err = readGrants(v, account)
		return err
	}, grantBucket, noteBucket, sumBucket)
	return grants, err
}

func readGrants(v *view, account string) (grants []ledger.Grant, err error) {
	for key := range v.under(grantBucket, account+"\x00", "") {
		g := ledger.Grant{Account: account, ID: string(key[len(account)+1:])}
		if err := v.load(grantBucket, key, &g.Amount); err != nil {
			return nil, err
		}
		if note := v.get(noteBucket, key); note != nil {
			if err := json.Unmarshal(note, &g.GrantNote); err != nil {
				return nil, damagedRecord(noteBucket, key, err)
			}
		}
		g.GrantState = ledger.GrantStateOf(func(sum ledger.Sum) (n int64) {
			err = cmp.Or(err, v.load(sumBucket, sumKey(account, sum), &n))
			return n
		}, g.ID)
		if !ledger.IsReceipt(g.ID) {
			grants = append(grants, g)
		}
	}
	return grants, err
}
