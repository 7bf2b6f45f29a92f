package redis

import (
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
	// maxBacklogTries bounds how often an update starts over because another update got in first.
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
	return storedBacklog{amount: texts[0], open: texts[1], fixed: texts[2]}, nil
}

func (s storedBacklog) decode() (b ledger.Backlog, err error) {
	if s.open != "" {
		var token ledger.Token
		n := copy(token[:], s.open)
		began := time.UnixMilli(integer(s.open[n:]))
		b.Add(token, integer(s.amount), began)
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
	err = s.readBacklogs(ctx, []string{account}, func(_ string, found ledger.Backlog) { b = found })
	return b, err
}

// UpdateBacklog implements ledger.Backlogs.
func (s *Store) UpdateBacklog(ctx context.Context, account string, change func(*ledger.Backlog) error) error {
	for range maxBacklogTries {
		done, err := s.tryUpdateBacklog(ctx, account, change)
		if err != nil || done {
			return err
		}
	}
	return errors.New("the account's reports are being changed by too many others at once")
}

// tryUpdateBacklog reports false if the backlog changed between the read and the write.
func (s *Store) tryUpdateBacklog(
	ctx context.Context, account string, change func(*ledger.Backlog) error,
) (done bool, err error) {
	read := s.readBacklog(account)
	if err := s.link.do(ctx, read); err != nil {
		return false, err
	}
	stored, err := read.backlog()
	if err != nil {
		return false, err
	}
	backlog, err := stored.decode()
	if err != nil {
		return false, err
	}

	openBefore := backlog.Open.Amount
	if err := change(&backlog); err != nil {
		return false, err
	}
	taken := openBefore - backlog.Open.Amount
	var fixed []byte
	if len(backlog.Fixed) > 0 {
		fixed, err = json.Marshal(backlog.Fixed)
		if err != nil {
			return false, err
		}
	}

	keys := []string{s.ledgerKeys(account)[0], s.key(read.shard, backlogSet)}
	c := backlogScript.call(read.shard, keys, account, stored.fixed, fixed, stored.open, taken, newOpenReport())
	c.durable = true
	if err := s.audited(ctx, c, s.write); err != nil {
		return false, err
	}
	return c.text() == "ok", nil
}

// newOpenReport returns the stored form of a report that begins now: a new token, and then the time.
func newOpenReport() []byte {
	var token ledger.Token
	rand.Read(token[:])
	return strconv.AppendInt(token[:], time.Now().UnixMilli(), 10)
}

// EachBacklog implements ledger.Backlogs. While a Cluster's primary is out, it gives the backlogs that the other
// primaries have, and then fails.
func (s *Store) EachBacklog(ctx context.Context, each func(string, ledger.Backlog)) error {
	scanFrom := func(sh shard.Shard, cursor string) *call {
		return command(sh, "sscan", s.key(sh, backlogSet), cursor, "count", scanCount)
	}
	shards, outageErr := s.occupied(ctx, backlogSet)
	var scans []*call
	for _, sh := range shards {
		scans = append(scans, scanFrom(sh, firstCursor))
	}
	for len(scans) > 0 {
		if err := errors.Join(s.link.doInWaves(ctx, scans), ctx.Err()); err != nil {
			return err
		}
		var accounts []string
		var more []*call
		for _, c := range scans {
			cursor, members, err := c.scanPage()
			if err != nil {
				return err
			}
			accounts = append(accounts, members...)
			if cursor != lastCursor {
				more = append(more, scanFrom(c.shard, cursor))
			}
		}
		if err := s.readBacklogs(ctx, accounts, each); err != nil {
			return err
		}
		scans = more
	}
	return outageErr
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
		if err != nil {
			return err
		}
		b, err := stored.decode()
		if err != nil {
			return err
		}
		if len(b.All()) > 0 {
			each(accounts[i], b)
		}
	}
	return nil
}
