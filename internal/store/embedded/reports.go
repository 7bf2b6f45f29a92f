package embedded

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/billing"
)

// EachUsage implements billing.Reports.
func (s *Store) EachUsage(ctx context.Context, periods []billing.Period, each func(string, billing.Tally)) error {
	return s.db.snapshot(func(v *view) error {
		for account := range v.accounts(tallyBucket) {
			sum, err := sumTallies(v, account, periods)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			each(account, sum)
		}
		return nil
	}, tallyBucket)
}

// sumTallies reads on from each tally to the next, and seeks only past those that are not wanted.
func sumTallies(v *view, account string, periods []billing.Period) (sum billing.Tally, err error) {
	for len(periods) > 0 {
		first := tallyKey(account, periods[0])
		left := periods
		periods = nil
		for key, value := range v.from(tallyBucket, string(first)) {
			if !bytes.HasPrefix(key, first[:len(account)+1]) {
				break
			}
			at, wanted := slices.BinarySearch(left, billing.Period(binary.BigEndian.Uint32(key[len(account)+1:])))
			if !wanted {
				periods = left[at:]
				break
			}
			var t billing.Tally
			if err := cbor.Unmarshal(value, &t); err != nil {
				return sum, damagedRecord(tallyBucket, key, err)
			}
			sum.Add(t)
		}
	}
	return sum, nil
}

// HasLedger implements billing.Reports.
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

// Grants implements billing.Reports.
func (s *Store) Grants(_ context.Context, account string) (grants []billing.Grant, err error) {
	err = s.db.snapshot(func(v *view) error {
		grants, err = readGrants(v, account)
		return err
	}, grantBucket, noteBucket)
	return grants, err
}

func readGrants(v *view, account string) (grants []billing.Grant, err error) {
	for key := range v.under(grantBucket, account+"\x00", "") {
		g := billing.Grant{Account: account, ID: string(key[len(account)+1:])}
		if err := v.load(grantBucket, key, &g.Amount); err != nil {
			return nil, err
		}
		if note := v.get(noteBucket, key); note != nil {
			if err := json.Unmarshal(note, &g.GrantNote); err != nil {
				return nil, damagedRecord(noteBucket, key, err)
			}
		}
		if !billing.IsReceipt(g.ID) {
			grants = append(grants, g)
		}
	}
	return grants, nil
}
