package embedded

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// backlogBucket holds each account's ledger.Backlog, as JSON, unless that is empty.
const backlogBucket bucket = "unreported"

func (v *view) backlog(account string) (b ledger.Backlog, err error) {
	if value := v.get(backlogBucket, []byte(account)); value != nil {
		if err := json.Unmarshal(value, &b); err != nil {
			return b, damagedRecord(backlogBucket, []byte(account), err)
		}
	}
	return b, nil
}

func (b *batch) updateBacklog(account string, change func(*ledger.Backlog) error) error {
	backlog, err := b.backlog(account)
	if err == nil {
		err = change(&backlog)
	}
	if err != nil {
		return err
	}
	if len(backlog.All()) == 0 {
		b.delete(backlogBucket, []byte(account))
		return nil
	}
	value, err := json.Marshal(backlog)
	if err == nil {
		b.put(backlogBucket, []byte(account), value)
	}
	return err
}

// Backlog implements ledger.Backlogs.
func (s *Store) Backlog(_ context.Context, account string) (b ledger.Backlog, err error) {
	err = s.db.read(func(v *view) error {
		b, err = v.backlog(account)
		return err
	})
	return b, err
}

// UpdateBacklog implements ledger.Backlogs.
func (s *Store) UpdateBacklog(ctx context.Context, account string, change func(*ledger.Backlog) error) error {
	audit := auditor(ctx)
	return s.writer.do(ctx, func(b *batch) error {
		err := b.updateBacklog(account, change)
		if err == nil {
			audit(b)
		}
		return err
	})
}

// EachBacklog implements ledger.Backlogs.
func (s *Store) EachBacklog(ctx context.Context, each func(string, ledger.Backlog)) error {
	return s.db.snapshot(func(v *view) error {
		for account := range v.from(backlogBucket, "") {
			b, err := v.backlog(string(account))
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			each(string(account), b)
		}
		return nil
	}, backlogBucket)
}
