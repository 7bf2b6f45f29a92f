package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

var backlogScript = loadScript("audit", "backlog")

const (
	backlogSet = "unreported"
	// maxBacklogTries bounds how often an update starts over because another got in first.
	maxBacklogTries = 10
)

// storedBacklog is the fields that backlog.lua describes.
type storedBacklog struct{ amount, open, fixed string }

func (s *Store) readBacklog(account string) *call {
	return command(shard.Of(account), "hmget", s.ledgerKeys(account)[0], "unreported", "report", "reports")
}

func (c *call) backlog() (storedBacklog, error) {
	texts := c.texts()
	if len(texts) != 3 {
		return storedBacklog{}, c.unexpected()
	}
	return storedBacklog{texts[0], texts[1], texts[2]}, nil
}

func (s storedBacklog) decode() (b ledger.Backlog, err error) {
	var token ledger.Token
	if n := copy(token[:], s.open); n > 0 {
		b.Add(token, integer(s.amount), time.UnixMilli(integer(s.open[n:])))
	}
	if s.fixed != "" {
		if err := json.Unmarshal([]byte(s.fixed), &b.Fixed); err != nil {
			return b, fmt.Errorf("the reports of a ledger are damaged: %w", err)
		}
	}
	return b, nil
}

// Backlog implements ledger.Backlogs.
func (s *Store) Backlog(ctx context.Context, account string) (b ledger.Backlog, err error) {
	err = s.readBacklogs(ctx, []string{account}, func(_ string, its ledger.Backlog) { b = its })
	return b, err
}

// UpdateBacklog implements ledger.Backlogs.
func (s *Store) UpdateBacklog(ctx context.Context, account string, change func(*ledger.Backlog) error) error {
	for range maxBacklogTries {
		read := s.readBacklog(account)
		if err := s.link.do(ctx, read); err != nil {
			return err
		}
		stored, err := read.backlog()
		b, decodeErr := stored.decode()
		open := b.Open.Amount
		if err = cmp.Or(err, decodeErr); err == nil {
			err = change(&b)
		}
		var fixed []byte
		if err == nil && len(b.Fixed) > 0 {
			fixed, err = json.Marshal(b.Fixed)
		}
		if err != nil {
			return err
		}
		var rest ledger.Token
		rand.Read(rest[:])
		c := backlogScript.call(read.shard, []string{s.ledgerKeys(account)[0], s.key(read.shard, backlogSet)},
			account, stored.fixed, fixed, stored.open, open-b.Open.Amount, strconv.AppendInt(rest[:], time.Now().UnixMilli(), 10))
		c.durable = true
		if err := s.audited(ctx, c, s.write); err != nil || c.text() == "ok" {
			return err
		}
	}
	return errors.New("the account's reports are being changed by too many others at once")
}

// EachBacklog implements ledger.Backlogs. While a Cluster's primary is out, it gives those of the others, and fails.
func (s *Store) EachBacklog(ctx context.Context, each func(string, ledger.Backlog)) error {
	shards, partial := s.occupied(ctx, backlogSet)
	var scans []*call
	for _, sh := range shards {
		scans = append(scans, command(sh, "sscan", s.key(sh, backlogSet), "0", "count", scanCount))
	}
	for len(scans) > 0 {
		if err := errors.Join(s.link.doInWaves(ctx, scans), ctx.Err()); err != nil {
			return err
		}
		var accounts []string
		var more []*call
		for _, c := range scans {
			if len(c.lists()) != 2 {
				return c.unexpected()
			}
			if accounts = append(accounts, c.lists()[1]...); c.texts()[0] != "0" {
				more = append(more, command(c.shard, "sscan", s.key(c.shard, backlogSet), c.texts()[0], "count", scanCount))
			}
		}
		if err := s.readBacklogs(ctx, accounts, each); err != nil {
			return err
		}
		scans = more
	}
	return partial
}

func (s *Store) readBacklogs(ctx context.Context, accounts []string, each func(string, ledger.Backlog)) error {
	calls := make([]*call, len(accounts))
	for i, account := range accounts {
		calls[i] = s.readBacklog(account)
	}
	if err := s.link.doInWaves(ctx, calls); err != nil {
		return err
	}
	for i, c := range calls {
		stored, err := c.backlog()
		b, decodeErr := stored.decode()
		if err = cmp.Or(err, decodeErr); err != nil {
			return err
		}
		if len(b.All()) > 0 {
			each(accounts[i], b)
		}
	}
	return nil
}
