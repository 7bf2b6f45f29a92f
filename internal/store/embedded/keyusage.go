package embedded

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

// These hold each account's counts of what its keys have used, and of what it has used under each label, as CBOR.
const (
	countBucket bucket = "key_usage"
	labelBucket bucket = "label_usage"
)

func countBucketOf(kind ledger.CountKind) bucket {
	if kind.OfLabel() {
		return labelBucket
	}
	return countBucket
}

const (
	expireCountsEvery = time.Hour
	maxExpiredCounts  = 1_000_000
)

// readCounts returns an account's counts, by month.
func readCounts(v *view, in bucket, account string) (map[ledger.Period]map[ledger.KeyCount]int64, error) {
	months := make(map[ledger.Period]map[ledger.KeyCount]int64)
	for key, value := range v.under(in, account+"\x00", "") {
		var name ledger.KeyCount
		var n int64
		if err := errors.Join(name.UnmarshalText(key[len(account)+1:]), cbor.Unmarshal(value, &n)); err != nil {
			return nil, damagedRecord(in, key, err)
		}
		if months[name.Day.Month()] == nil {
			months[name.Day.Month()] = make(map[ledger.KeyCount]int64)
		}
		months[name.Day.Month()][name] = n
	}
	return months, nil
}

// KeyUsage implements ledger.Reports.
func (s *Store) KeyUsage(
	_ context.Context, account string, months []ledger.Period,
) (map[ledger.KeyCount]int64, error) {
	return s.countsIn(countBucket, account, months)
}

// LabelUsage implements ledger.LabelReports.
func (s *Store) LabelUsage(
	_ context.Context, account string, months []ledger.Period,
) (map[ledger.KeyCount]int64, error) {
	return s.countsIn(labelBucket, account, months)
}

func (s *Store) countsIn(in bucket, account string, months []ledger.Period) (map[ledger.KeyCount]int64, error) {
	counts := make(map[ledger.KeyCount]int64)
	return counts, s.db.snapshot(func(v *view) error {
		all, err := readCounts(v, in, account)
		for _, month := range months {
			maps.Copy(counts, all[month])
		}
		return err
	}, in)
}

func exportKeyUsage(v *view, emit func(backup.Item) error) error {
	for _, in := range []bucket{countBucket, labelBucket} {
		for account := range v.accounts(in) {
			months, err := readCounts(v, in, account)
			if err != nil {
				return err
			}
			for _, month := range slices.Sorted(maps.Keys(months)) {
				if err := emit(backup.Item{KeyUsage: backup.NewKeyUsage(account, months[month])}); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// RestoreKeyUsage implements backup.Store.
func (s *Store) RestoreKeyUsage(ctx context.Context, usage []*backup.KeyUsage) error {
	return restore(ctx, s, usage, func(b *batch, u *backup.KeyUsage) {
		s.books.change(b, u.Account, func(bk *book) {
			for name, n := range u.All() {
				bk.Stored.Add(name.Sum(), max(n-bk.Stored.Get(name.Sum()), 0))
			}
		})
	})
}

// expireCounts deletes the counts of the days that had been kept long enough by a time. It leaves
// what it cannot do to its next run.
func (s *Store) expireCounts(ctx context.Context, now time.Time) {
	s.expireCountsIn(ctx, countBucket, now)
	s.expireCountsIn(ctx, labelBucket, now)
}

func (s *Store) expireCountsIn(ctx context.Context, in bucket, now time.Time) {
	oldest := ledger.Sum{Period: ledger.DayOf(now.Add(-ledger.KeepKeyUsageFor))}
	var expired [][]byte
	_ = s.db.snapshot(func(v *view) error { // which fails only if the store is closed
		for account := range v.accounts(in) {
			for key := range v.under(in, account+"\x00", "") {
				if len(expired) == maxExpiredCounts || bytes.Compare(key, sumKey(account, oldest)) >= 0 {
					break
				}
				expired = append(expired, bytes.Clone(key))
			}
		}
		return nil
	}, in)
	for keys := range slices.Chunk(expired, expireBatch) {
		err := s.writer.do(ctx, func(b *batch) error {
			for _, key := range keys {
				b.delete(in, key)
			}
			return nil
		})
		if err != nil || ctx.Err() != nil {
			return
		}
	}
}
